"""Thin Gymnasium adapters."""
