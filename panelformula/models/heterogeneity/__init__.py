"""`heterogeneity`: how units differ in level, volatility and persistence."""
