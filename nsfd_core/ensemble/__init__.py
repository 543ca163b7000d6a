"""Many runs of one model: the members of a sweep, its chunks, and the threads or executors that run them."""
