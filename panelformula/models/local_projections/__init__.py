"""Local projections: a quantile regression for each horizon.

Start with `model.py`. Each horizon is a fit of `quantreg` that knows its horizon, and is corrected
there; the formula for the bias that grows with the horizon is in ``quantreg/mean/feedback.py``.
"""
