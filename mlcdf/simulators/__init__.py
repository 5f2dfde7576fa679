"""The compiled kernels that draw paths, and the master equation."""
