"""What lets one source run in NumPy and in JAX, on any device."""
