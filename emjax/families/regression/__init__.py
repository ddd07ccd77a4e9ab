"""Families in which a response depends on covariates.

- ``base.py``: the linear predictor, and the rows that starts are fitted to.
- ``linear.py``: `LinearRegression`. Its steps are in ``univariate.py`` for one response and in
  ``multivariate.py`` for several, whose fast E-step is ``multivariate_fast.py``.
- ``prior.py``: the conjugate prior of a linear regression.
- ``glm.py``: logistic and Poisson regression. ``binomial.py`` adds rows of several trials.
- ``least_squares.py``: weighted moments and normal equations.
"""
