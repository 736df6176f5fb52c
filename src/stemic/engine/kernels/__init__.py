"""The numba code. It sees only arrays."""
