"""Independent solvers against which the library is tested and timed. None shares its time-stepping code."""
