"""Scenario files, certificates on disk and logs."""
