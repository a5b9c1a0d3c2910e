"""Method `linearized`."""
