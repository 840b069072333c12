"""Spline and polynomial bases in one variable, in sizes that nest."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from panelformula._typing import Floats
from panelformula.smoothing.scale import quantile

# A spline's intervals double from one size to the next (1, 2, 4, 8, 16), so the bases nest.
_SIZES = {"spline": (1, 2, 3, 4, 6, 10, 18), "power": (1, 2, 3, 4, 5, 6, 8, 10)}


@dataclass(frozen=True)
class Sieve:
    """Polynomials on [low, high], in pieces if there are `knots`. The constant is in their span."""

    low: float
    high: float
    degree: int
    knots: tuple[float, ...] = ()

    @property
    def df(self) -> int:
        """The number of columns besides the constant."""
        return self.degree + len(self.knots)

    def columns(self, x: Floats) -> Floats:
        """Return the basis at values within the range, (df + 1, n)."""
        x = np.clip(x, self.low, self.high)
        if not self.knots:
            z = (x - self.low) * (2 / (self.high - self.low)) - 1
            return np.polynomial.legendre.legvander(z, self.degree).T
        from scipy.interpolate import BSpline

        knots = [self.low] * (self.degree + 1) + [*self.knots] + [self.high] * (self.degree + 1)
        # The values are in range, and asking scipy to check that is most of its time.
        sparse = BSpline.design_matrix(x, knots, self.degree, extrapolate=True)
        return sparse.T.toarray(order="C")

    def within(self, larger: "Sieve") -> Floats:
        """Return these columns as combinations of a larger sieve's, (its columns, ours)."""
        edges = np.array([larger.low, *larger.knots, larger.high])
        places = np.linspace(0, len(edges) - 1, 4 * larger.df + 4 * len(edges))
        x = np.interp(places, np.arange(len(edges)), edges)
        return np.linalg.lstsq(larger.columns(x).T, self.columns(x).T, rcond=None)[0]


def nested_sieves(x: Floats, kind: str, df: int | None, max_df: int) -> list[Sieve]:
    """Return the sieve of size `df`, or nested ones up to `max_df`, as far as `x` has values for.

    A spline is cubic, with its knots at evenly spaced quantiles of `x`, (n,).
    """
    # A continuous variable shows enough distinct values among its first few.
    n_distinct = len(np.unique(x[:2000]))
    if n_distinct <= (df or max_df):
        n_distinct = len(np.unique(x))
    sizes = [df] if df else [size for size in _SIZES[kind] if size <= max(max_df, 1)]
    line = Sieve(float(x.min()), float(x.max()), 1)
    knot_at = cache(partial(quantile, x))
    sieves = []
    for size in sizes:
        if kind == "power" or size <= 3 or n_distinct <= 4:
            sieves.append(replace(line, degree=min(size, n_distinct - 1)))
        elif size < n_distinct or df:
            n_intervals = min(size, n_distinct - 1) - 2
            knots = {knot_at(j / n_intervals) for j in range(1, n_intervals)}
            inner_knots = sorted(knots - {line.low, line.high})
            sieves.append(replace(line, degree=3, knots=tuple(inner_knots)))
    return list(dict.fromkeys(sieves))
