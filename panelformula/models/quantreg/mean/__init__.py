"""The mean regression beside a quantile fit: least squares or 2SLS, and its Nickell bias.

Start with `regression.py`, which the corrections of quantile fits also use. `nickell.py` removes
the bias that lagged outcomes bring, and `feedback.py` the bias of a local projection. `fit.py` and
`results.py` are what ``least_squares()`` returns.
"""
