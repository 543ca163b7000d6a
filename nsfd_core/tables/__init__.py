"""Tables as people publish them: their layout, numbers and dates."""
