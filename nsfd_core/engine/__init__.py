"""Code generation, the kernel cache, the drivers and their results."""
