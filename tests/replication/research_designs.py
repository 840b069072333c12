"""Families of designs that look like research, from which the coverage study draws at random."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import special, stats

DISTRIBUTIONS = {
    "normal": stats.norm(),
    "skewed": stats.chi2(3, -3 / 6**0.5, 6**-0.5),
    "t(3)": stats.t(3, scale=0.7),
    "logistic": stats.logistic(scale=0.55),
}
SCORES = np.linspace(-6, 6, 1201)
TABLES = {name: each.ppf(special.ndtr(SCORES)) for name, each in DISTRIBUTIONS.items()}


def autoregression(rng, shape, correlation):
    series = rng.normal(size=shape)
    for t in range(1, shape[-1] if correlation else 0):
        series[..., t] *= np.sqrt(1 - correlation**2)
        series[..., t] += correlation * series[..., t - 1]
    return series


@dataclass(frozen=True)
class Design:
    """y = lag * y[t-1] + a + x + z/2 + (unit scale + slope * x) e, and departures from it.

    `sound` says that the default should need no caveat.
    """

    family: str
    units: int
    periods: int
    q: float
    estimator: str = "smoothed"
    errors: str = "normal"
    regressor: str = "noise"
    slope: float = 0.5
    scales: float = 0.0
    serial: float = 0.0
    lag: float | None = None
    start: str = "stationary"
    shocks: str = ""
    gaps: bool = False
    weighted: bool = False
    wrong: str = ""
    sound: bool = True
    options: dict = field(default_factory=dict)

    @property
    def formula(self):
        effects = "id + time" if self.shocks in ("absorbed", "loadings") else "id"
        return f"y ~ {'lag(y) + ' * (self.lag is not None)}x + z | {effects}"

    @property
    def term(self):
        return "x" if self.lag is None else "lag(y)"

    @property
    def truth(self):
        quantile = DISTRIBUTIONS[self.errors].ppf(self.q)
        if self.lag is not None:
            return self.lag
        return 1 + self.slope * (max(quantile, 0) if self.wrong == "upper tail" else quantile)

    def describe(self):
        usual = Design(self.family, self.units, self.periods, self.q)
        names = ["estimator", "errors", "regressor", "start", "shocks", "wrong"]
        words = [getattr(self, n) for n in names if getattr(self, n) != getattr(usual, n)]
        words += [
            f"{n} {getattr(self, n):g}" for n in ("lag", "serial", "scales") if getattr(self, n)
        ]
        return ", ".join(words + [n for n in ("gaps", "weighted") if getattr(self, n)])

    def _regressor(self, rng, effect, common):
        n, t, time = self.units, self.periods, np.arange(self.periods)
        if self.regressor in ("common date", "staggered"):
            dates = (
                rng.integers(t // 4 + 1, t, (n, 1)) if self.regressor == "staggered" else 0.6 * t
            )
            return 1.0 * (time >= dates) * (effect + rng.normal(size=(n, 1)) > 0)
        index = 0.5 * effect + common + autoregression(rng, (n, t), self.serial)
        if self.regressor == "trend":
            index = 0.4 * index + rng.uniform(1, 4, (n, 1)) * (time / t - 0.5)
        if self.regressor == "random walk":
            index = 0.5 * effect + 1.5 * rng.normal(size=(n, t)).cumsum(axis=1) / np.sqrt(t)
        return 1.0 * (index > 0.5) if self.regressor == "binary" else 2 * special.ndtr(index)

    def draw(self, rng):
        n, t = self.units, self.periods
        effect, common = rng.normal(size=(n, 1)), autoregression(rng, (2, t), 0.4)
        loads = 1 + rng.normal(size=(n, 1)) if self.shocks == "loadings" else 1.0
        x = self._regressor(rng, effect, 0.6 * bool(self.shocks) * loads * common[0])
        z, normal = effect + rng.normal(size=(n, t)), autoregression(rng, (n, t), self.serial)
        if self.shocks in ("ignored", "loadings"):
            share = 0.25 * loads**2 / (1 + 0.25 * loads**2)
            normal = np.sqrt(1 - share) * normal + np.sign(loads) * np.sqrt(share) * common[1]
        e = np.interp(normal, SCORES, TABLES[self.errors])
        if self.wrong == "own skew":
            # Each unit has its own shape, but the same quantile q.
            at = DISTRIBUTIONS[self.errors].ppf(self.q)
            e = at + (e - at) * np.exp(0.6 * rng.normal(size=(n, 1)) * np.sign(e - at))
        spread = np.maximum(e, 0) if self.wrong == "upper tail" else e
        scale = np.exp(self.scales * rng.normal(size=(n, 1)))
        noise = scale * e + self.slope * x * spread + common[1] * (self.shocks == "absorbed")
        if self.wrong == "feedback":
            z[:, 1:] += 0.5 * noise[:, :-1]
            x[:, 1:] += 0.3 * np.tanh(noise[:, :-1])
        y = effect + x + z / 2 + noise
        if self.lag is not None:
            y = self._accumulate(rng, y, effect)
        unit, time = np.indices((n, t))
        columns = {"id": unit, "time": time, "y": y, "x": x, "z": z}
        data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        data["w"] = rng.uniform(0.5, 2, n).repeat(t)
        if self.gaps:
            entry = rng.integers(0, t // 3 + 1, (n, 1))
            data = data[((time >= entry) & (rng.random((n, t)) > 0.07)).ravel()]
        return data

    def _accumulate(self, rng, y, effect):
        mean = 1.5 * effect[:, 0]
        if self.start != "drifts":
            y = y - (self.lag * mean)[:, None]
        first = rng.normal(size=len(y)) / np.sqrt(1 - min(self.lag, 0.95) ** 2)
        y[:, 0] = mean + 1 / (1 - min(self.lag, 0.95)) + first
        if self.start == "far start":
            y[:, 0] = 3 * first - mean - 5
        for t in range(1, self.periods):
            y[:, t] += self.lag * y[:, t - 1]
        return y


def _families(pick):
    """Return the changes that each family makes to a basic design."""
    late = {"serial": pick(0.0, 0.4), "shocks": pick("", "absorbed")}
    dynamic = {"q": pick(0.25, 0.5, 0.75), "slope": pick(0.0, 0.25), "serial": 0.0}
    long = {"periods": pick(24, 30, 40), "units": pick(30, 50), "q": pick(0.25, 0.5, 0.75)}
    # Feedback from persistent errors would make x endogenous, and no T would identify its slope.
    feedback = {"wrong": "feedback", "slope": 0.0, "serial": 0.0}
    return {
        "ordinary": {
            "periods": pick(16, 20, 30),
            "units": pick(50, 100),
            "q": pick(0.25, 0.5, 0.75),
        },
        "short and wide": {"units": pick(1000, 2000, 3000), "periods": pick(5, 6, 8, 10)},
        "dynamic": dynamic | {"lag": pick(0.3, 0.5, 0.7), "shocks": pick("", "absorbed")},
        "persistent": dynamic
        | pick(
            {"lag": 0.9},
            {"lag": 0.9, "start": "far start"},
            {"lag": 0.95, "start": "far start"},
            {"lag": 1.0, "start": "drifts", "sound": False},
        ),
        "trending": {"regressor": pick("trend", "random walk"), "serial": pick(0.0, 0.5)},
        "treatment": late
        | {"regressor": pick("common date", "staggered"), "units": pick(100, 500)},
        "unbalanced": {"gaps": True, "weighted": pick(False, True), "periods": pick(12, 16)}
        | pick({}, dynamic | {"lag": 0.6}),
        "common shocks": long
        | {"shocks": pick("ignored", "loadings")}
        | pick({"sound": False}, {"options": {"cov_type": "driscoll-kraay"}}),
        "wrong model": {"sound": False, "units": pick(300, 1000), "periods": pick(8, 12)}
        | pick({"wrong": "own skew"}, {"wrong": "upper tail"}, feedback),
        "other estimators": {"estimator": pick("twostep", "canay", "moments"), "scales": 0.0}
        | pick({}, dynamic | {"lag": 0.6}),
        "dynamic treatment": dynamic
        | {"lag": pick(0.4, 0.7), "slope": 0.5, "shocks": pick("", "absorbed"), "scales": 0.0}
        | {"regressor": pick("common date", "staggered", "trend")}
        | {"estimator": pick("smoothed", "exact", "twostep")},
    }


def draw_designs(seed, each):
    """Return `each` designs of every family, drawn at random."""
    found = []
    for number in range(each):
        for place, family in enumerate(_families(lambda *values: values[0])):
            rng = np.random.default_rng([seed, number, place])

            def pick(*values, rng=rng):
                return values[rng.integers(len(values))]

            basic = Design(
                family,
                pick(50, 100, 200, 400),
                pick(8, 10, 14, 20),
                pick(0.1, 0.25, 0.5, 0.75, 0.9),
                pick("smoothed", "smoothed", "exact"),
                pick(*DISTRIBUTIONS),
                pick("noise", "noise", "binary"),
                pick(0.25, 0.5),
                pick(0.0, 0.0, 0.5),
                pick(0.0, 0.0, 0.3, 0.6),
            )
            found.append(replace(basic, **_families(pick)[family]))
    return sorted(found, key=lambda design: list(_families(lambda *v: v[0])).index(design.family))
