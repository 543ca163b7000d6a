"""Global stability: a Lyapunov function is found by linear programming, and then checked in exact arithmetic.

`columns`, `search` and `weights` only guess. A proof rests on `dynamics`, `certificate`, `limit_sets` and `lasalle`.
"""
