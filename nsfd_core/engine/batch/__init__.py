"""Many members of one model at once: the machinery of `sweep`."""
