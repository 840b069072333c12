"""``check_coverage()``: how the user's own fit behaves where the truth is known.

Start at `experiment.py`. It draws normal scores with the dependence that the residuals show
(`dependence.py`), turns them into an outcome (`outcomes.py`), and repeats the whole fit.
"""
