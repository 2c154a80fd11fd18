"""Sensitivities and fitting."""
