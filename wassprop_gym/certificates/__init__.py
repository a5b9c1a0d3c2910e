"""Offline certificates."""
