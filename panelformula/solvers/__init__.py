"""Minimising the check loss, exactly or smoothed, on arrays alone.

Start with `interior`, the linear program's solver. `exact` and `process` hand it only the
observations whose sign is in doubt, in a panel and in a pooled sample; `unit_fits` gives `exact`
each unit's own fit. `smoothed` descends the smoothed loss from an exact fit, with `unit_descent`
for the units' own steps. `instrumented` solves quantile equations with instruments.
"""
