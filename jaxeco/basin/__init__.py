"""Basins of attraction: maps, their boundaries, and their entropy."""
