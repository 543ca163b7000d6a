"""`compare`: the errors, orders and spectral radii of schemes on a model, as tables and a figure."""
