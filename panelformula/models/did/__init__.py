"""Distributional difference in differences under staggered adoption.

Start at `counterfactuals.py`, which has each method's formula for one cohort in one period.
`cells.py` chooses those comparisons, and `effects.py` mixes them into the effects that are
reported. These three and `distributions.py` know arrays only. `model.py` reads the data.
"""
