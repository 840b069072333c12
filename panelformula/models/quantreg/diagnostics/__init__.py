"""One file for each thing that is checked of a `quantreg` fit, and the remedies on offer.

Start at `diagnose.py`, which gathers every check. `remedies.py` says when each piece of advice
applies.
"""
