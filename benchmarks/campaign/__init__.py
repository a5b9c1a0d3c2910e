"""Attack the bounds on random systems: `python -m benchmarks.campaign --help`."""
