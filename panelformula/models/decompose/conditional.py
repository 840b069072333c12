"""The decomposition by conditional quantiles (Chernozhukov, Fernandez-Val and Melly 2013)."""

from collections.abc import Callable, Iterator
from functools import partial
from math import ceil

import numpy as np

from panelformula._typing import Bools, Floats, Ints
from panelformula.linalg.products import linear_combination
from panelformula.models.decompose.groups import Group
from panelformula.solvers.process import quantile_process

#: The midpoints of a hundred equal bins, at which the conditional quantiles are fitted.
GRID = (np.arange(100) + 0.5) / 100
# A draw refits both tails in full, and every third quantile between them. That halves its time, and
# moves standard errors by under 2% (tests/benchmarks/distributions.py).
_REFITTED = np.r_[:9, 9:91:3, 91:100]
# The predictions made at one time. These and the next change the speed, not the answer.
_BATCH = 65_536
_BINS = 16_384
# A share that equals q on paper can fall short of it by rounding.
_ROUNDING = 1e-11

#: Goes once more through a collection that is too large to hold, as pairs of values and weights.
Batches = Callable[[], Iterator[tuple[Floats, Floats]]]


class Conditional:
    r"""Splits the gap by means of each group's quantile regressions on the `GRID`.

    With :math:`Q_{jk}` the quantile of the predictions :math:`x_i'\beta_k(u)` over group j's
    observations and all u, where group 0 is the reference,

    .. math:: \text{composition} = Q_{10} - Q_{00}, \qquad \text{structure} = Q_{11} - Q_{10}.

    The first call is the sample's, and later ones are the bootstrap's.
    """

    title = "conditional quantiles (Chernozhukov, Fernandez-Val and Melly 2013)"
    parts = ("composition", "structure")

    def __init__(self) -> None:
        self._slopes: list[Floats] = []

    def __call__(self, reference: Group, other: Group, quantiles: Floats) -> Floats:
        """Return the `parts` at K quantiles, (K, 2, 1): they are not split by regressor."""
        groups = reference, other
        if self._slopes:
            reference_slopes, other_slopes = map(_refit, groups, self._slopes)
        else:
            self._slopes = [quantile_process(g.x, g.y, GRID, g.weights) for g in groups]
            reference_slopes, other_slopes = self._slopes
        distributions = [
            predicted_quantiles(reference, reference_slopes, quantiles),
            predicted_quantiles(other, reference_slopes, quantiles),
            predicted_quantiles(other, other_slopes, quantiles),
        ]
        return np.diff(distributions, axis=0).T[..., None]


def _refit(group: Group, slopes: Floats) -> Floats:
    """Return a draw's coefficients on the `GRID`, given the sample's `slopes`, (100, p).

    They are exact at the `_REFITTED` quantiles. In between, their change is interpolated.
    """
    start = slopes[_REFITTED]
    changes = quantile_process(group.x, group.y, GRID[_REFITTED], group.weights, start) - start
    return slopes + np.transpose([np.interp(GRID, GRID[_REFITTED], row) for row in changes.T])


def predicted_quantiles(group: Group, coefficients: Floats, quantiles: Floats) -> Floats:
    r"""Return the quantiles of all a group's predictions, without ever holding them all.

    .. math:: Q(q) = \min \Big\{ y : \sum_i \sum_{u=1}^U w_i 1[x_i'\beta(u) \le y]
        \ge q \, U \sum_i w_i \Big\}

    Parameters
    ----------
    group
        The regressors and weights.
    coefficients : (U, p) array
    quantiles : (K,) array
    """
    n_rows = _BATCH // len(coefficients)

    def batches() -> Iterator[tuple[Floats, Floats]]:
        for start in range(0, len(group.y), n_rows):
            rows = slice(start, start + n_rows)
            predictions = linear_combination(coefficients, group.x[:, rows])
            yield predictions.ravel(), np.tile(group.weights[rows], len(coefficients))

    total_weight = len(coefficients) * group.weights.sum()
    targets = quantiles * total_weight * (1 - _ROUNDING)
    capacity = max(len(group.y), _BINS)
    return _select(batches, len(coefficients) * len(group.y), targets, capacity)


def _select(batches: Batches, count: int, targets: Floats, capacity: int) -> Floats:
    """Return the smallest of `count` values at which their running weight reaches each target.

    A histogram says which bins hold the answers, and the search goes on among those bins alone,
    until no more than `capacity` values are left to sort.
    """
    if count <= capacity:
        values, weights = map(np.concatenate, zip(*batches(), strict=True))
        order = np.argsort(values)
        return values[order[_reaching(np.cumsum(weights[order]), targets)]]
    extremes = np.array([(values.min(), values.max()) for values, _ in batches() if len(values)])
    low = extremes.min()
    width = extremes.max() - low
    if not width:
        return np.full(len(targets), low)

    def bin_of(values: Floats) -> Ints:
        return ((values - low) / width * (_BINS - 1)).astype(np.int64)

    def within(wanted: Bools) -> Iterator[tuple[Floats, Floats]]:
        for values, weights in batches():
            kept = np.flatnonzero(wanted[bin_of(values)])
            yield values[kept], weights[kept]

    counts = np.zeros(_BINS, dtype=np.int64)
    masses = np.zeros(_BINS)
    for values, weights in batches():
        bins = bin_of(values)
        counts += np.bincount(bins, minlength=_BINS)
        masses += np.bincount(bins, weights, _BINS)
    target_bins = _reaching(np.cumsum(masses), targets)
    distinct = np.unique(target_bins)
    answers = np.empty(len(targets))
    n_searches = min(ceil(counts[distinct].sum() / capacity), len(distinct))
    for bins in np.array_split(distinct, n_searches):
        wanted = np.isin(np.arange(_BINS), bins)
        inside = wanted[target_bins]
        passed_over = np.cumsum(np.where(wanted, 0, masses))[target_bins[inside]]
        answers[inside] = _select(
            partial(within, wanted),
            int(counts[bins].sum()),
            targets[inside] - passed_over,
            capacity,
        )
    return answers


def _reaching(running_weight: Floats, targets: Floats) -> Ints:
    """Return the first place that reaches each target, or the last if rounding leaves it short."""
    return np.minimum(np.searchsorted(running_weight, targets), len(running_weight) - 1)
