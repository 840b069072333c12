"""The mean regression beside a quantile fit: least squares or 2SLS, and its Nickell bias.

`regression.py` has the arrays, which the corrections also use. `fit.py` and `results.py` are what
``least_squares()`` returns.
"""
