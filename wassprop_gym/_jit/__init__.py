"""Compiling and caching kernels, and nothing else."""
