"""Space in one dimension, by the method of lines: the cells, and the flows between them."""
