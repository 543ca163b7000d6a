"""nsfd beside other solvers, at equal error. `python -m baselines.peers a` runs one workload."""
