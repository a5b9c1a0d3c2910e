"""Learn a backup in a simulator, and a tube that is calibrated on the real paths under it."""
