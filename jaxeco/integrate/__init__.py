"""Stepping: the solvers, error control, positivity and extinction."""
