"""Tracing, the graph, enclosures, gain bounds and `System`."""
