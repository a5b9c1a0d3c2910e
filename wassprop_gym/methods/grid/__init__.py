"""Method `grid`: robust dynamic programming."""
