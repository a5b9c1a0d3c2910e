"""Fit a system to transitions: its map, its error, its noise and its domain."""
