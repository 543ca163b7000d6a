"""Linear invariants: the weighted totals of states that are conserved, or that obey an equation of their own."""
