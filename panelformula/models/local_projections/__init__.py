"""Local projections: a quantile regression for each horizon."""
