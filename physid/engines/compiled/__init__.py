"""The fast engine: each model's equations as vectorised machine code, driven by numba loops."""
