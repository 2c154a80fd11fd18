"""The order in which a diagram grows: from equilibria or settled orbits, to cycles, to regions."""
