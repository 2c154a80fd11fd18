"""What makes `solve` a JAX function: its rules for `vmap`, forward mode and reverse mode."""
