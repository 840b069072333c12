"""`npquantreg`: quantile curves of no given shape (Yan and Li 2018).

Start at `curves.py`. A curve is the mean function (`mean_function.py`) plus a quantile of the
error, whose distribution is recovered from differenced residuals (`deconvolution.py`).
"""
