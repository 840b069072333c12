"""Periods: their order, their step, and the observations that lags reach."""
