"""Bound a fixed number of steps from the present ball, by balls and by the path bound."""
