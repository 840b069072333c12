"""What the families share in measuring sampling error.

`influence` and `covariances` turn observations' influences into standard errors, and `resampling`
runs random draws. `estimates` holds the outcome with its labels, and `joint_tests` tests it, with
the mathematics in `hypotheses` and `few_clusters`. Start at `estimates`.
"""
