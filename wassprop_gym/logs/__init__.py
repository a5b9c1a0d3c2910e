"""Logs of states and actions, in CSV or NPZ, read a block of rows at a time."""
