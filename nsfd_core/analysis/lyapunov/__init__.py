"""Global stability: a Lyapunov function is found by linear programming, and then checked in exact arithmetic.

`theorem` decides the claim, and calls the other modules in this order:

1. `cases` splits the parameters at R0 = 1, and `difference_form` reads a scheme as difference equations.
2. `problems` makes the equilibrium exact, and `dynamics` writes the equations as sums of `monomials` round it.
3. `columns`, `search` and `weights` guess V. No proof rests on them.
4. `certificate` checks that V falls, `limit_sets` that solutions stay bounded, and `lasalle` that they converge.
5. With no proof, `refutation` looks for a start that ends elsewhere, by `long_runs`.

`report`, `paper`, `writing` and `symbols` put the result into words, and `portrait` draws it.
"""
