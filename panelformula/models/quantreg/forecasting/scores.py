"""Scores of quantile forecasts, with tests that allow for common shocks and overlapping horizons.

tests/replication/backtests.py gives the size and power of the tests.
"""

from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.inference.hypotheses import p_values, t_values
from panelformula.linalg.groups import level_sums

#: The tests need this many stretches of time, each as long as the horizon.
FEWEST_STRETCHES = 8


class Scores(NamedTuple):
    """The record of the forecasts at K quantiles. Each field has shape (K,)."""

    loss: Floats
    benchmark: Floats
    skill: Floats
    skill_p_value: Floats
    coverage: Floats
    coverage_p_value: Floats


def pinball_loss(outcomes: Floats, forecasts: Floats, quantiles: Floats) -> Floats:
    r"""Return the loss of each of the `forecasts`, (K, n), of the `outcomes`, (n,).

    .. math:: (y - f) (q - 1[y < f])
    """
    return (outcomes - forecasts) * (quantiles[:, None] - (outcomes < forecasts))


def score(
    outcomes: Floats,
    forecasts: Floats,
    benchmarks: Floats,
    quantiles: Floats,
    weights: Floats,
    positions: Ints,
    horizon: int,
) -> Scores:
    r"""Score forecasts against a benchmark, and test their skill and their coverage.

    The test of skill is Diebold and Mariano's (1995), of no gain against a gain. Misses of a tail
    come in rare bursts, so a sample with few of them also understates their variance. Coverage c is
    therefore tested on the logit scale,

    .. math:: t = \frac{\operatorname{logit} c - \operatorname{logit} q}{se(c) / (c (1 - c))}.

    Parameters
    ----------
    outcomes, weights : (n,) arrays
    forecasts, benchmarks : (K, n) arrays
    quantiles : (K,) array
    positions : (n,) array
        Each forecast's period, as a place on the calendar.
    horizon
        The periods that one forecast spans, at least one.
    """
    from scipy.special import logit

    shares = weights / weights.sum()
    losses = pinball_loss(outcomes, forecasts, quantiles)
    benchmark_losses = pinball_loss(outcomes, benchmarks, quantiles)
    hits = outcomes <= forecasts
    loss = losses @ shares
    benchmark = benchmark_losses @ shares
    coverage = np.average(hits, axis=1, weights=weights)
    skill = 1 - loss / np.where(benchmark > 0, benchmark, np.nan)
    stretches = count_stretches(positions, horizon)
    if stretches < FEWEST_STRETCHES:
        untested = np.full(len(quantiles), np.nan)
        return Scores(loss, benchmark, skill, untested, coverage, untested)

    errors, df = _errors_of_means(benchmark_losses - losses, shares, positions, stretches)
    two_sided = p_values(t_values(benchmark - loss, errors), df)
    skill_p_value = np.where(loss < benchmark, two_sided / 2, 1 - two_sided / 2)

    errors, df = _errors_of_means(hits, shares, positions, stretches)
    is_mixed = hits.any(axis=1) & ~hits.all(axis=1)
    distance = logit(np.where(is_mixed, coverage, quantiles)) - logit(quantiles)
    by_logit = p_values(t_values(distance * coverage * (1 - coverage), errors), df)
    # With every outcome on one side there is no variance to estimate. At worst all units move as
    # one, and each stretch is a single trial.
    all_on_one_side = np.where(hits.any(axis=1), quantiles, 1 - quantiles) ** stretches
    coverage_p_value = np.where(is_mixed, by_logit, np.minimum(2 * all_on_one_side, 1))
    return Scores(loss, benchmark, skill, skill_p_value, coverage, coverage_p_value)


def count_stretches(positions: Ints, horizon: int) -> float:
    """Return how many times the horizon goes into the periods that have a forecast."""
    return len(np.unique(positions)) / horizon


def _errors_of_means(
    values: Floats, shares: Floats, positions: Ints, stretches: float
) -> tuple[Floats, int]:
    r"""Return the standard error of each row's weighted mean, and its degrees of freedom.

    It is Driscoll and Kraay's (1998), from the projections on B cosines of the deviations summed by
    period (Lazarus, Lewis, Stock and Watson 2018). No cosine is much quicker than the horizon.

    .. math:: se^2 = \frac{T}{B} \sum_{b=1}^B \Big( \sum_t c_{bt} \sum_i w_{it} (v_{it} - \bar v)
        \Big)^2
    """
    places, periods = np.unique(positions, return_inverse=True)
    waves = cosine_waves(places - places[0], at_most=int(stretches / 3))
    series = level_sums(periods, (values - (values @ shares)[:, None]) * shares)
    return np.linalg.norm(series @ waves.T, axis=1), len(waves)


def cosine_waves(positions: Floats, at_most: float = np.inf) -> Floats:
    """Return the cosines, (B, T), onto which a series at these `positions`, from 0, is projected.

    Their number is that of Lazarus et al. (2018), which balances a test's size against its power.
    A coefficient may rest on a few periods, such as those around a reform. Cosines that are
    orthonormal over the observed periods, and to a constant, give each period its full share.
    """
    n_periods = len(positions)
    count = max(int(min(round(0.4 * n_periods ** (2 / 3)), at_most)), 2)
    angles = np.pi * (positions + 0.5) / (positions[-1] + 1)
    waves = np.linalg.qr(np.cos(np.outer(angles, np.arange(count + 1))))[0].T[1:]
    return waves * np.sqrt(n_periods / count)
