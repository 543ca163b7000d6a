"""Fitting a model to data: likelihoods, the search for the best fit, intervals, posterior samples and forecasts.

`fit.py` is the entry point. It reads the data (`data.py`), joins them to the model and a loss (`problem.py`), finds the
minima (`search.py`, `descent.py`) and returns a `Fit` (`result.py`). The `Fit` computes profile-likelihood intervals
(`intervals.py`), samples (`sampling.py`, `smc.py`) and forecasts (`forecast.py`) when they are asked for.

Throughout, a *free value* is a parameter or an initial value that is being estimated, `x` is a point in the search
coordinates of `space.py`, and *the scatter* is a column's standard deviation or its negative binomial dispersion k.
"""
