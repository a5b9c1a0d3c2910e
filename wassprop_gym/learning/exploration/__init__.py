"""Explore a simulator through `reset` and `step`, to learn its system."""
