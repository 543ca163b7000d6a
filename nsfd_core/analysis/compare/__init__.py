"""`nsfd compare`: the errors, orders and spectral radii of fixed-step schemes, measured against a reference."""
