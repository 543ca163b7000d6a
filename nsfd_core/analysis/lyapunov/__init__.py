"""Global stability: a Lyapunov function is found by linear programming, and then checked in exact arithmetic.

`theorem` decides the claim, and calls the other modules in this order:

1. `cases` splits the parameter space at R0 = 1, and `difference_form` reads a scheme as difference equations.
2. `problems` makes the equilibrium exact, and `dynamics` writes the equations as sums of `monomials` about it.
3. `candidates`, `search` and `weights` propose a Lyapunov function V. A mistake there can only lose a proof, because
   the next step checks the proposal.
4. `certificate` checks that V does not increase, `limit_sets` that solutions stay positive and bounded, and `lasalle`
   that they converge to the equilibrium.
5. If there is no proof, `refutation` looks for a counterexample, with the simulations of `long_runs`.

`report`, `theorem_text` and `proof_text` put the result into words, and `portrait` draws it. Throughout, `dyn` is a
`Dynamics`, a `part` is a term of V, and a `decay` is a term of -V'.
"""
