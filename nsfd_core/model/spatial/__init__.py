"""One-dimensional space by the method of lines: a finite-volume grid of cells, and the flows between the cells."""
