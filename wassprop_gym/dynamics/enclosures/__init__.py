"""What `f` can reach from a set of states."""
