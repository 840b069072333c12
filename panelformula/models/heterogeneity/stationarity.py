"""Whether the units' series look stationary, from one term a unit."""

from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.inference.hypotheses import p_values
from panelformula.inference.splits import cut
from panelformula.linalg.groups import Groups
from panelformula.models.heterogeneity.statistics import unit_statistics

#: A half of a shorter series has no variance.
SHORTEST = 4


class Evidence(NamedTuple):
    """A measure of a departure, and the p-value of a test. Both are NaN if they cannot be had."""

    size: float = np.nan
    p_value: float = np.nan


def _mean_test(terms: Floats) -> Evidence:
    """Test that independent terms have mean zero, passing over those that are missing."""
    terms = terms[np.isfinite(terms)]
    if len(terms) < 2:
        return Evidence()
    error = max(terms.std(ddof=1) / np.sqrt(len(terms)), np.finfo(float).eps)
    return Evidence(float(terms.mean()), float(p_values(terms.mean() / error, len(terms) - 1)))


def halves(y: Floats, units: Groups, positions: Ints, lags: int) -> list[Evidence]:
    """Compare the units' second halves with their first: in mean, variance and autocorrelation.

    The change in mean is in the unit's standard deviations, and that in variance is a share of the
    two halves' mean. Each is bounded, so that no one unit decides.
    """
    lags = min(lags, 1)
    values = cut(units, "jackknife", lambda way: unit_statistics(y, way, positions, lags)).values
    whole, first, second = values[0], values[1::2].mean(axis=0), values[2::2].mean(axis=0)
    change, middle = second - first, (first[1] + second[1]) / 2
    terms = [change[0] / np.sqrt(whole[1]), change[1] / np.where(middle > 0, middle, np.nan)]
    return [_mean_test(each) for each in [*terms, *change[3:]]]


def wandering(y: Floats, units: Groups) -> Evidence:
    """Place the series between white noise, at 0, and random walks, at 1; test for a unit root.

    The measure is a series' sum of squares over that of its steps. For T observations its mean is
    ``(T + 1) / 6`` in a random walk, and about a half in white noise. Trends take it past 1.
    """
    steps = np.diff(y, prepend=0.0)
    steps[units.starts] = 0.0
    levels = units.sum(np.square(y - units.spread(units.mean(y))))
    walk = (units.sizes + 1) / 6
    ratio = levels / units.sum(steps * steps) / walk
    size, p_value = _mean_test((ratio - 1) / np.mean(1 - 0.5 / walk))
    return Evidence(1 + size, p_value / 2 if size < 0 else 1 - p_value / 2)
