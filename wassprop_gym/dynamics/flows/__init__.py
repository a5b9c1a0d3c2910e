"""Continuous time: the step of an ODE as a graph, and graphs that bound its error."""
