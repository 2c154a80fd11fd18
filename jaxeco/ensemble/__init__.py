"""Many members at once: grids, blocks, threads, progress and the shape of results."""
