"""Plans as a nominal path and a tube around it. `interface.py` is all that a shield sees."""
