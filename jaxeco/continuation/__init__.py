"""Branches of equilibria and cycles, and their bifurcations."""
