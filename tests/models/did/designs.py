"""Random staggered designs in which a method's assumptions hold, with their true effects."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

_SCORES = ndtri((np.arange(2000) + 0.5) / 2000)


class Design:
    """Four to six periods, two or three cohorts, and effects that vary by cohort, time and rank.

    A unit's trait is a stationary normal series, part permanent and part autoregressive. The
    outcome is a symmetric or skewed function of it. For changes in changes the cohorts' traits
    differ, and the function changes its scale over time; for the other methods both only add.
    """

    def __init__(self, rng, method="cic"):
        self.n_periods = rng.integers(4, 7)
        n_cohorts = min(rng.integers(2, 4), self.n_periods - 2)
        starts = rng.choice(np.arange(3, self.n_periods + 1), n_cohorts, replace=False)
        self.starts = np.append(np.sort(starts), np.inf)
        never = rng.uniform(0.35, 0.55)
        self.shares = np.append((1 - never) * rng.dirichlet(np.full(n_cohorts, 10)), never)
        self.permanent = rng.uniform(0, 0.7)
        self.persistence = rng.uniform(0, 0.6)
        self.skew = rng.choice([1e-6, 0.3])
        self.trend = rng.normal(0, 0.5, self.n_periods + 1)
        gaps = rng.uniform(-0.2, 0.2, n_cohorts + 1)
        self.trait_gaps = gaps if method == "cic" else 0 * gaps
        self.level_gaps = 0 * gaps if method == "cic" else 3 * gaps
        self.scales = np.exp(rng.normal(0, 0.15 if method == "cic" else 0, self.n_periods + 1))
        self.sizes = rng.uniform(0, 1, n_cohorts + 1)
        self.tilt = rng.uniform(0, 1)

    def untreated(self, cohort, period, trait):
        shape = np.expm1(self.skew * (trait + self.trait_gaps[cohort])) / self.skew
        return self.trend[period] + self.scales[period] * shape + self.level_gaps[cohort]

    def effect(self, cohort, period, trait):
        exposure = np.maximum(period - self.starts[cohort] + 1, 0)
        return self.sizes[cohort] * np.sqrt(exposure) * (0.5 + self.tilt * ndtr(trait))

    def draw(self, rng, n_units, keep=1.0, weighted=False, is_panel=True):
        """Return the columns id, t, g, y and w. Cross-sections have new units in each period."""
        shocks = rng.normal(size=(n_units, self.n_periods))
        for t in range(1, self.n_periods):
            innovation = np.sqrt(1 - self.persistence**2) * shocks[:, t]
            shocks[:, t] = self.persistence * shocks[:, t - 1] + innovation
        trait = np.sqrt(self.permanent) * rng.normal(size=(n_units, 1))
        trait = (trait + np.sqrt(1 - self.permanent) * shocks).ravel()
        unit, period = np.indices(shocks.shape).reshape(2, -1)
        period = period + 1
        if not is_panel:
            unit, trait = np.arange(len(unit)), rng.normal(size=len(unit))
        cohort = rng.choice(len(self.starts), unit.max() + 1, p=self.shares)[unit]
        weights = rng.lognormal(0, 0.4 if weighted else 0, unit.max() + 1)[unit]
        y = self.untreated(cohort, period, trait) + self.effect(cohort, period, trait)
        columns = {"id": unit, "t": period, "g": self.starts[cohort], "y": y, "w": weights}
        return pd.DataFrame(columns)[rng.random(len(y)) < keep].reset_index(drop=True)

    def truth(self, cells, quantiles):
        """Return the quantile and mean effects for some (first treated, period) pairs."""
        cohorts = np.searchsorted(self.starts, [start for start, _ in cells])[:, None]
        periods = np.array([period for _, period in cells])[:, None]
        weights = np.broadcast_to(self.shares[cohorts], (len(cells), len(_SCORES))).ravel()
        without = self.untreated(cohorts, periods, _SCORES).ravel()
        effects = self.effect(cohorts, periods, _SCORES).ravel()

        def quantiles_of(values):
            order = np.argsort(values)
            return np.interp(quantiles, np.cumsum(weights[order]) / weights.sum(), values[order])

        gaps = quantiles_of(without + effects) - quantiles_of(without)
        return np.append(gaps, np.average(effects, weights=weights))
