"""`quantreg`: linear quantile regression with fixed effects, factors or instruments.

Start at `model.py`. It binds the formula to one of `estimators/` (`binding.py`), fits and corrects
arrays (`fit.py`), puts the names back (`labelled_fit.py`), and returns `results.py`.
"""
