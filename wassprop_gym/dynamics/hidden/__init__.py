"""What a real machine hides: its sensor, unknown parameters, noise inside `f`, and a delay."""
