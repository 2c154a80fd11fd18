"""Long-run behaviour: attractors, scans and basins."""
