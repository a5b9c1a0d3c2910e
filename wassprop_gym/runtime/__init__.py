"""The monitor, the shield and the assumption test, without Gymnasium."""
