"""`npquantreg`: quantile curves of no given shape."""
