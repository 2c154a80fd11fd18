"""What a linearisation shows: equilibria, their stability, and Floquet multipliers."""
