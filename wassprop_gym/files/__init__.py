"""Scenario files, certificates on disk, sweeps and logs."""
