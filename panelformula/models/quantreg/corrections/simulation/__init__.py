"""The correction by simulation: measure the estimator's bias where the truth is known.

Start with `correction.py`. `working_model.py` fits a model of the panel at hand, whose errors are
those of `error_model.py`, and draws from it on the `copies.py` of the panel. The bias on those
draws comes from `profile_scores.py`, or for estimators that have no such scores from `refits.py`.
A local projection's Nickell bias is not simulated, and comes from `ties.py`.
"""
