"""The machine: blocks, devices, threads, memory and compilation."""
