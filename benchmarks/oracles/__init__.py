"""Independent oracles, adversaries and random cases, which the tests use too."""
