"""Five papers on nonstandard finite differences, rebuilt claim by claim. Each module here is one paper."""
