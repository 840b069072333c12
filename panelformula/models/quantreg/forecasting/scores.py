"""Scores of quantile forecasts, with tests that allow for common shocks and overlapping horizons.

tests/replication/backtests.py gives the size and power of the tests.
"""

from typing import NamedTuple

import numpy as np

from panelformula._typing import Bools, Floats, Ints
from panelformula.inference.covariances.driscoll_kraay import cosine_waves, count_cosines
from panelformula.inference.hypotheses import p_values, t_values
from panelformula.linalg.groups import level_sums

#: The tests need this many stretches of time, each as long as the horizon.
FEWEST_STRETCHES = 8
# Then the quickest cosine's cycle lasts six horizons, and it sees 90% of the long-run variance.
_STRETCHES_A_COSINE = 3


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

    Outcomes pass a tail's quantile in rare bursts. A sample that happens to have few bursts also
    understates their variance, so that a plain t test rejects a true hypothesis up to a third of
    the time. Both tests therefore let the standard error grow with the mean of what is rare.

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
    shares = weights / weights.sum()
    losses = pinball_loss(outcomes, forecasts, quantiles)
    benchmark_losses = pinball_loss(outcomes, benchmarks, quantiles)
    hits = outcomes <= forecasts
    loss = losses @ shares
    benchmark = benchmark_losses @ shares
    skill = 1 - loss / np.where(benchmark > 0, benchmark, np.nan)
    coverage = np.average(hits, axis=1, weights=weights)
    sample = _Sample(shares, positions, count_stretches(positions, horizon))
    skill_p_value = coverage_p_value = np.full(len(quantiles), np.nan)
    if sample.stretches >= FEWEST_STRETCHES:
        skill_p_value = _test_skill(benchmark_losses - losses, quantiles, sample)
        coverage_p_value = _test_coverage(hits, quantiles, sample)
    return Scores(loss, benchmark, skill, skill_p_value, coverage, coverage_p_value)


class _Sample(NamedTuple):
    """Each forecast's share of the weight and its place on the calendar, and `count_stretches`."""

    shares: Floats
    positions: Ints
    stretches: float

    def errors_of_means(self, values: Floats) -> tuple[Floats, int]:
        r"""Return the standard error of each row's mean, (K,), and its degrees of freedom, B.

        It is Driscoll and Kraay's (1998), from the deviations summed by period and projected on B
        cosines (Lazarus, Lewis, Stock and Watson 2018). Overlapping forecasts get fewer cosines.

        .. math:: se^2 = \frac{T}{B} \sum_{b=1}^B
            \Big( \sum_t c_{bt} \sum_i w_{it} (v_{it} - \bar v) \Big)^2
        """
        places, periods = np.unique(self.positions, return_inverse=True)
        count = min(count_cosines(len(places)), int(self.stretches / _STRETCHES_A_COSINE))
        waves = cosine_waves(places - places[0], count)
        series = level_sums(periods, (values - (values @ self.shares)[:, None]) * self.shares)
        return np.linalg.norm(series @ waves.T, axis=1), count


def _test_skill(gains: Floats, quantiles: Floats, sample: _Sample) -> Floats:
    r"""Return the one-sided p-value of the hypothesis that the `gains`, (K, n), average zero.

    This is the test of Diebold and Mariano (1995). With W and L the means of the gains' positive
    and negative parts,

    .. math:: t = \frac{\big(1 - (L / W)^\lambda\big) / \lambda}{se(\log W - \log L)},
        \qquad \lambda = |1 - 2 q|.

    At the median that is a t test of log(W / L). Far in a tail, where losses are rare, it scales
    their standard error up to what it would be if L were as large as W.
    """
    from scipy.special import boxcox

    wins = np.maximum(gains, 0)
    losses = np.maximum(-gains, 0)
    has_both = wins.any(axis=1) & losses.any(axis=1)
    mean_win = np.where(has_both, wins @ sample.shares, 1)
    mean_loss = np.where(has_both, losses @ sample.shares, 1)
    errors, df = sample.errors_of_means(wins / mean_win[:, None] - losses / mean_loss[:, None])
    distance = -boxcox(mean_loss / mean_win, np.abs(1 - 2 * quantiles))
    half = p_values(t_values(distance, errors), df) / 2
    # A forecast that never lost may only have been spared the tail, by all the units at once.
    spared = np.maximum(quantiles, 1 - quantiles) ** sample.stretches
    one_sided = np.where(mean_win > mean_loss, half, 1 - half)
    return np.where(has_both, one_sided, np.where(wins.any(axis=1), spared, 1.0))


def _test_coverage(hits: Bools, quantiles: Floats, sample: _Sample) -> Floats:
    r"""Return the two-sided p-value of the hypothesis that the share c of `hits`, (K, n), is q.

    It is a t test of logit c. Where the tail was reached too seldom, the second term is the
    smaller: it scales the standard error up to what it would be under the hypothesis.

    .. math:: t = \frac{c (1 - c)}{se(c)} \min \Big\{
        |\operatorname{logit} c - \operatorname{logit} q|, \; \frac{|c - q|}{q (1 - q)} \Big\}
    """
    from scipy.special import logit

    has_both = hits.any(axis=1) & ~hits.all(axis=1)
    coverage = np.where(has_both, hits @ sample.shares, quantiles)
    errors, df = sample.errors_of_means(hits.astype(float))
    by_logit = np.abs(logit(coverage) - logit(quantiles))
    at_hypothesis = np.abs(coverage - quantiles) / (quantiles * (1 - quantiles))
    distance = np.minimum(by_logit, at_hypothesis) * coverage * (1 - coverage)
    # With every outcome on one side there is no variance to estimate. At worst all the units move
    # as one, and each stretch is a single trial.
    one_sided = np.where(hits.any(axis=1), quantiles, 1 - quantiles) ** sample.stretches
    return np.where(
        has_both, p_values(t_values(distance, errors), df), np.minimum(2 * one_sided, 1)
    )


def count_stretches(positions: Ints, horizon: int) -> float:
    """Return how many times the horizon goes into the periods that have a forecast."""
    return len(np.unique(positions)) / horizon
