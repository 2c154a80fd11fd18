"""Equations as text: the parser, and what can be read from it."""
