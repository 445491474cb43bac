"""A system as compiled kernels or as a torch module."""
