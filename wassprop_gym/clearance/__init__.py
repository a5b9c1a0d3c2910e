"""Compare the cross-sections of a tube with the hazards."""
