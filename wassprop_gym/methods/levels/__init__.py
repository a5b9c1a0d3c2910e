"""Radii over many steps of a planar map, by following each size of error on its own."""
