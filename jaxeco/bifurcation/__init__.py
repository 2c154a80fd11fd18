"""Equilibria, stability maps, continuation and normal forms."""
