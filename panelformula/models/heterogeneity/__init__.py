"""`heterogeneity`: how units differ in level, volatility and persistence (Okui and Yanagi 2020).

Start at `statistics.py`, which gives each unit's own mean, variance and autocorrelations.
`moments.py` and `densities.py` describe those across units, and `jackknife.py` corrects them.
"""
