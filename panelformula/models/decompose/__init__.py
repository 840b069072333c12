"""`decompose`: the gap between two groups' quantiles, split into composition and structure.

The mathematics is in `conditional.py` and `rif.py`, which know only the arrays of `groups.py`.
Start at `model.py`, which reads the data, runs one of the two, and bootstraps it.
"""
