"""Noise balls and systems from data."""
