"""Linear invariants: weighted totals N of the states that are conserved, or that obey N' = inflow - rate*N."""
