"""One step of each propagation method, and the tube that they build."""
