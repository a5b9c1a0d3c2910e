"""How far `f` can stretch a difference of states."""
