"""Programs to run and to read. The benchmarks import some of them."""
