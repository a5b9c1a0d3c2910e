"""`Monitor` and `Shield`, for a batch of environments and without Gymnasium."""
