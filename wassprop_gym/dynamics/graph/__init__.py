"""What `f` is: its nodes, their operations and their values."""
