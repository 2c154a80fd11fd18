"""Models that switch: the piece that each member is in, where it ends, and what happens there."""
