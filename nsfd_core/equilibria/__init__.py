"""The search for equilibria, and the Newton iteration that the library shares."""
