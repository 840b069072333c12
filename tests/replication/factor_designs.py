"""Random panels with hidden factors, whose slopes are known at every quantile."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

ERRORS = {"normal": stats.norm(), "t(3)": stats.t(3), "skewed": stats.chi2(4, -4 / 8**0.5, 8**-0.5)}


def _autoregression(shocks, correlation):
    """Make each row an AR(1) with the shocks' own variance."""
    for t in range(1, shocks.shape[1] if correlation else 0):
        shocks[:, t] = correlation * shocks[:, t - 1] + np.sqrt(1 - correlation**2) * shocks[:, t]
    return shocks


@dataclass(frozen=True)
class Design:
    """``y = a + lag * y(-1) + x + policy + loadings' factors + (1 + spread (w - 1)) e + w``.

    x loads on the same factors, by loadings that are correlated with y's, and w is uniform. The
    last factor's loadings in y are multiplied by `weakness`. The errors may be correlated over
    time (`serial`) and among neighbours (`spatial`), and `unequal` in scale across units; `truth`
    then holds only with no `spread`.
    """

    n_units: int = 100
    n_periods: int = 40
    n_factors: int = 1
    q: float = 0.5
    mean_loading: float = 0.0
    errors: str = "normal"
    persistence: float = 0.0
    spread: float = 0.0
    missing: float = 0.0
    policy: bool = False
    period_effects: bool = False
    lag: float = 0.0
    weakness: float = 1.0
    serial: float = 0.0
    spatial: float = 0.0
    unequal: float = 0.0

    @classmethod
    def random(cls, rng, **fixed):
        """Draw N from 30 to 500 and T from 20 to 200, evenly in logarithms."""
        drawn = {
            "n_units": int(np.exp(rng.uniform(np.log(30), np.log(500)))),
            "n_periods": int(np.exp(rng.uniform(np.log(20), np.log(200)))),
            "n_factors": int(rng.integers(1, 4)),
            "q": float(rng.choice([0.1, 0.25, 0.5, 0.75, 0.9])),
            "mean_loading": float(rng.choice([0.0, 0.3, 1.0])),
            "errors": str(rng.choice(list(ERRORS))),
            "persistence": float(rng.choice([0.0, 0.7])),
            "spread": float(rng.choice([0.0, 0.4])),
            "missing": float(rng.choice([0.0, 0.1])),
            "policy": bool(rng.random() < 0.4),
            "period_effects": bool(rng.random() < 0.4),
        }
        return cls(**drawn | fixed)

    @property
    def truth(self):
        """The slopes at the design's quantile."""
        slopes = {"x": 1.0, "w": 1 + self.spread * ERRORS[self.errors].ppf(self.q)}
        if self.policy:
            slopes["policy"] = 1.0
        if self.lag:
            slopes["lag(y)"] = self.lag
        return pd.Series(slopes)

    @property
    def formula(self):
        effects = "id + t" if self.period_effects else "id"
        return f"y ~ {' + '.join(self.truth.index)} | {effects}"

    def draw(self, seed):
        """Return one panel, with its last factor in the column f."""
        rng = np.random.default_rng(seed)
        burn_in = 20
        shape = n_units, n_periods = self.n_units, self.n_periods + burn_in
        factors = _autoregression(rng.normal(size=(self.n_factors, n_periods)), self.persistence)
        shared, other = rng.normal(size=(2, n_units, self.n_factors))
        in_x = self.mean_loading + 0.8 * shared + 0.6 * other
        in_y = self.mean_loading + shared
        in_y[:, -1:] *= self.weakness
        effects = rng.normal(size=(n_units, 1))
        x = effects + in_x @ factors + rng.normal(size=shape)
        w = rng.uniform(0, 2, shape)
        onset = burn_in + int(self.n_periods * rng.uniform(0.3, 0.7))
        policy = np.outer(np.arange(n_units) < n_units // 2, np.arange(n_periods) >= onset)
        errors = ERRORS[self.errors].rvs(shape, random_state=rng)
        errors = _autoregression(errors, self.serial)
        if self.spatial:
            neighbours = sum(np.roll(errors, step, axis=0) for step in (-2, -1, 1, 2))
            errors = (errors + self.spatial * neighbours) / np.sqrt(1 + 4 * self.spatial**2)
        errors *= (1 + self.spread * (w - 1)) * np.exp(self.unequal * rng.normal(size=(n_units, 1)))
        y = effects + x + w + self.policy * policy + in_y @ factors + errors
        y += self.period_effects * rng.normal(size=n_periods)
        for t in range(1, n_periods):
            y[:, t] += self.lag * y[:, t - 1]
        unit, period = np.indices(shape)
        columns = {
            "id": unit,
            "t": period - burn_in,
            "y": y,
            "x": x,
            "w": w,
            "policy": 1.0 * policy,
        }
        if self.n_factors:
            columns["f"] = factors[-1, period]
        panel = pd.DataFrame({name: v[:, burn_in:].ravel() for name, v in columns.items()})
        return panel[rng.random(len(panel)) >= self.missing].reset_index(drop=True)
