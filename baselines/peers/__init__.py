"""The benchmark of nsfd against other solvers (its "peers") at equal error.

`python -m baselines.peers a` runs the workload (a). results/benchmark/README.md describes the workloads and the method.
"""
