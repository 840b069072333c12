"""`quantreg`: linear quantiles with fixed effects or factors."""
