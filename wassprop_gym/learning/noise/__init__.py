"""Fit a noise ball to residuals."""
