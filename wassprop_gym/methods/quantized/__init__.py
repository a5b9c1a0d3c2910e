"""Method `quantized`."""
