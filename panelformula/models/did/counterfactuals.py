"""What one cohort's outcomes in one period would have been without treatment, by each method.

The arguments are samples, named as in the formulas: `t0` and `t1` are the treated cohort in the
base period and in the period studied, and `c0` and `c1` are its controls in the same two periods.
"""

from typing import NamedTuple

import numpy as np

from panelformula._typing import Bools, Floats, Ints
from panelformula.models.did.distributions import TOLERANCE, Distribution, mix, stack

#: The quantiles at which the controls' outcomes are regressed on the covariates.
GRID = np.linspace(0.005, 0.995, 100)
#: This many equal outcomes make a mass point. Fewer are a coincidence of rounding.
MASS_POINT = 5


def changes_in_changes(
    t0: Distribution, c0: Distribution, c1: Distribution, ties: str
) -> Distribution:
    r"""Move each treated outcome as the controls at its rank moved (Athey and Imbens 2006).

    .. math:: y \mapsto Q_{C1}(F_{C0}(y))

    If y also occurs in `c0`, its rank can be anywhere from :math:`F_{C0}(y-)` to
    :math:`F_{C0}(y)`. `ties` takes the "top" or the "bottom" of that range, which bound the effect,
    or has the mass "spread" over it, which is the paper's estimator for discrete outcomes.
    """
    is_tied: Bools = c0.count(t0.values) > 0
    if ties == "top" or not is_tied.any():
        masses = _masses_at_ranks(c1, c0.cdf(t0.values), t0.masses)
    else:
        tied = t0.part(is_tied)
        untied = t0.part(~is_tied)
        masses = _masses_at_ranks(c1, c0.cdf(untied.values), untied.masses)
        if ties == "spread":
            masses += _spread_masses(tied, c0, c1)
        else:
            masses += _masses_at_ranks(c1, c0.share_below(tied.values) + 2 * TOLERANCE, tied.masses)
    return Distribution(c1.values, masses).part(masses.max(axis=0) > 0)


def _masses_at_ranks(c1: Distribution, ranks: Floats, masses: Floats) -> Floats:
    """Put each mass, (n_draws, k), on the value of `c1` at its rank. The result is like `c1`'s."""
    n_draws, n_values = c1.masses.shape
    places = c1.locate(ranks) + n_values * np.arange(n_draws)[:, None]
    sums = np.bincount(places.ravel(), masses.ravel(), c1.masses.size)
    return sums.astype(float, copy=False).reshape(n_draws, n_values)


def _spread_masses(tied: Distribution, c0: Distribution, c1: Distribution) -> Floats:
    r"""Return the masses on the values z of `c1` when each tied y has a uniform rank.

    .. math:: G(z) = \sum_y m_y \,
        \mathrm{clip}\left(\frac{F_{C1}(z) - F_{C0}(y-)}{F_{C0}(y) - F_{C0}(y-)}, 0, 1\right)

    The sum is piecewise linear in :math:`F_{C1}(z)`, with two knots for each distinct y.
    """
    n_draws = len(tied.masses)
    y = np.unique(tied.values)
    knots = np.stack([c0.share_below(y), c0.cdf(y)], axis=2).reshape(n_draws, -1)
    heights = np.stack([tied.share_below(y), tied.cdf(y)], axis=2).reshape(n_draws, -1)
    ranks = np.clip(c1.steps, knots[:, :1], knots[:, -1:])
    shares = np.interp(stack(ranks, n_draws), stack(knots, n_draws), heights.ravel())
    return np.diff(shares.reshape(n_draws, -1), axis=1) * tied.total


def interpolated_changes(
    t0: Distribution, c0: Distribution, c1: Distribution, ties: str
) -> Distribution:
    r"""Return changes in changes without the bias that comes from rounding ranks down.

    .. math:: y \mapsto y + s(y), \qquad s(v) = Q_{C1}(F_{C0}(v)) - v \quad (v \in C0)

    The shift s is linear between the values of `c0` and constant past its ends, so it is zero if
    the controls do not change. A y at a mass point of `c0` has no one rank, and follows `ties`.
    """
    parts = []
    is_tied = c0.count(t0.values) >= MASS_POINT
    if is_tied.any():
        parts.append(changes_in_changes(t0.part(is_tied), c0, c1, ties))
        t0 = t0.part(~is_tied)
    n_below = c0.values.searchsorted(t0.values, side="right")
    left = c0.values.take(n_below - 1, mode="clip")
    right = c0.values.take(n_below, mode="clip")
    # Equal controls stand side by side, and y lies between the last of one run and the first of
    # the next.
    ranks_left = c0.cdf(left)
    below = c0.share_below(right)
    ranks_right = below + (c0.cdf(right) - below) / c0.count(right)
    ranks_left[:, n_below == 0] = ranks_right[:, n_below == 0]
    shifts = c1.quantile(ranks_left) - left, c1.quantile(ranks_right) - right
    moved = t0.values + _between(t0.values, left, right, *shifts)
    return mix([*parts, Distribution(moved, t0.masses)])


def _between(y: Floats, left: Floats, right: Floats, at_left: Floats, at_right: Floats) -> Floats:
    """Interpolate linearly between two knots, which coincide past the ends."""
    fraction = (y - left) / np.where(right > left, right - left, np.inf)
    return at_left + fraction * (at_right - at_left)


def conditional_changes(t0: Distribution, x: Floats, before: Floats, after: Floats) -> Distribution:
    r"""Return changes in changes given covariates (Melly and Santangelo 2015).

    .. math:: y_i \mapsto y_i + \mathrm{interp}(y_i; A_i, B_i - A_i)

    :math:`A_i` and :math:`B_i` are the controls' conditional quantiles at :math:`x_i` in the two
    periods, each sorted in case they cross. The shift is constant past their ends.

    Parameters
    ----------
    x : (p, m) array
        The constant and covariates that go with the values of `t0`.
    before, after : (n_draws, 100, p) arrays
        The coefficients of the quantile regressions in `c0` and `c1`, on the `GRID`.
    """
    y = t0.values
    rows = np.arange(len(y))
    moved = np.empty(t0.masses.shape)
    for draw in range(len(moved)):
        knots = np.sort(x.T @ before[draw].T)
        shifts = np.sort(x.T @ after[draw].T) - knots
        n_below = np.count_nonzero(knots <= y[:, None], axis=1)
        left = rows, np.maximum(n_below - 1, 0)
        right = rows, np.minimum(n_below, len(GRID) - 1)
        moved[draw] = y + _between(y, knots[left], knots[right], shifts[left], shifts[right])
    return Distribution.sorting(moved, t0.masses)


def quantile_differences(t0: Distribution, c0: Distribution, c1: Distribution) -> Distribution:
    r"""Add the controls' change at each quantile to the cohort's (Athey and Imbens 2006).

    The counterfactual is the distribution, for a uniform U, of

    .. math:: Q_{T0}(U) + Q_{C1}(U) - Q_{C0}(U)

    The sum is constant between the pooled steps of the three distribution functions.
    """
    ranks = np.sort(np.concatenate([sample.steps[:, 1:] for sample in (t0, c0, c1)], axis=1))
    masses = np.diff(ranks, axis=1, prepend=0.0)
    # Samples of one size share their steps.
    has_mass = masses.any(axis=0)
    ranks = ranks.compress(has_mass, axis=1)
    values = t0.quantile(ranks) + (c1.quantile(ranks) - c0.quantile(ranks))
    return Distribution.sorting(values, masses.compress(has_mass, axis=1))


class Histories(NamedTuple):
    """Units' outcomes in several periods, (n_periods, n_units), and weights, (n_draws, n_units)."""

    outcomes: Floats
    weights: Floats

    def change(self, first: int, second: int) -> Floats:
        """Return each unit's change between two of the periods."""
        change = self.outcomes[second] - self.outcomes[first]
        # Changes that are equal but for rounding, as 0.3 - 0.2 and 0.2 - 0.1 are, must tie.
        noise = 8 * np.spacing(np.abs(self.outcomes[[first, second]]).max(axis=0))
        order: Ints = np.argsort(change)
        is_new = np.diff(change[order], prepend=-np.inf) > noise[order]
        change[order] = change[order][is_new][np.cumsum(is_new) - 1]
        return change

    def distribution(self, values: Floats) -> Distribution:
        """Return the distribution of one value a unit."""
        return Distribution.sorting(values, self.weights)


def stable_copula(treated: Histories, controls: Histories) -> tuple[Distribution, Floats]:
    r"""Keep the dependence between a unit's level and its next change (Callaway and Li 2019).

    .. math:: y_i = Q_{T0}(F_{Ta}(y_{ia})) + Q_E(F_D(y_{ib} - y_{ia}))

    D is the cohort's change from an earlier period a to the base b, and E is the controls' change
    from b to the period studied, t. `treated` has periods a and b, and `controls` has b and t.

    Returns
    -------
    counterfactual : Distribution
    mean : (n_draws,) array
        The counterfactual mean under parallel trends, which needs no copula.
    """
    earlier, base = treated.outcomes
    past_change = treated.change(0, 1)
    level_ranks = treated.distribution(earlier).cdf(earlier)
    change_ranks = treated.distribution(past_change).cdf(past_change)
    levels = treated.distribution(base)
    changes = controls.distribution(controls.change(0, 1))
    values = levels.quantile(level_ranks) + changes.quantile(change_ranks)
    return Distribution.sorting(values, treated.weights), levels.mean() + changes.mean()
