"""Mean and probability bounds of a ball, as kernels over plain arrays."""
