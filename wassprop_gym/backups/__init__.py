"""Where a plant can rest, and the feedback that takes it there and holds it."""
