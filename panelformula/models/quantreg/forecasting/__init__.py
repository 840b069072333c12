"""Forecasts of an outcome's tails: growth at risk (Adrian, Boyarchenko and Giannone 2019).

`predictive.py` turns predicted quantiles into a distribution, the skew t of `skew_t.py`.
`backtest.py` makes the forecasts that could have been made at the time, `scores.py` judges them,
and `backtest_results.py` reports on them.
"""
