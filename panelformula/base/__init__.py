"""What every family of models is: a `Model`, its `Results`, and the `Diagnostic`s behind caveats.

Start at `results.py`. A family supplies its `Estimates`, its diagnostics and a `Description`, and
inherits tables, intervals, tests, a summary and a place in `etable`.
"""
