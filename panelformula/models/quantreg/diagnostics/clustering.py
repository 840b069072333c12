"""Whether the clusters and periods that the standard errors sum over can carry them.

These checks read the design and the mean regression, so they are the same at every quantile, under
every correction, and for ``least_squares()``.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from panelformula._typing import Bools, Floats, Ints
from panelformula.base.diagnostics import RARE, Diagnostic, Remedy
from panelformula.inference.covariances.base import Covariance
from panelformula.inference.few_clusters import effective_count
from panelformula.inference.influence import Clusters
from panelformula.linalg.groups import level_sums
from panelformula.linalg.products import linear_combination
from panelformula.models.quantreg.mean.regression import MeanRegression

# The shares of the information beyond which one cluster, or two together, dominate. A cluster's own
# error then mostly goes into the estimate, and leaves no trace in its residuals.
_ONE_DOMINATES, _TWO_DOMINATE = 0.5, 0.8
# Bartlett weights that span a share b of the periods leave 1 - b + b^2 / 3 of the variance (Kiefer
# and Vogelsang 2005). Past a third, a 95% confidence interval covers under 90% for that alone.
_LONGEST_SPAN = 1 / 3
# With standard errors this many times too small, a 95% confidence interval covers 81%.
_MUCH_LARGER = 1.5


def directions(regression: MeanRegression) -> Floats:
    """Return how much each slope moves with each observation's weighted error, (p, n)."""
    mix = regression.basis.to_slopes @ regression.coordinates / len(regression.resid)
    return linear_combination(mix, regression.instruments.x)


def is_dominated(information: Floats) -> Bools:
    """Say for each row, (m, n_clusters), whether one or two clusters hold nearly all of it."""
    n_clusters = information.shape[1]
    shares = information / (information.sum(axis=1, keepdims=True) + 1e-300)
    second, first = np.partition(shares, n_clusters - 2, axis=1)[:, -2:].T
    # The limits rise as the clusters get few, so that two or three equal ones pass.
    one = first > _ONE_DOMINATES + (1 - _ONE_DOMINATES) / n_clusters
    return one | (first + second > _TWO_DOMINATE + (1 - _TWO_DOMINATE) * 2.5 / n_clusters)


def dominant_cluster(terms: tuple[int | str, ...], where: str = "") -> Diagnostic:
    """Return the caveat on terms that rest on one or two clusters."""
    return Diagnostic(
        "dominant-cluster",
        "no dominant cluster",
        passed=not terms,
        message=f"One or two clusters carry nearly all the information on {{terms}}{where}. No "
        "clustered standard error holds there, and it can be far too small.",
        terms=terms,
    )


def dominated_slopes(regression: MeanRegression, covariance: Covariance) -> tuple[Bools, Bools]:
    """Say which slopes rest on one or two clusters, and which on one or two periods, (p,) each."""
    weights = regression.data.weights
    by_cluster = np.zeros(len(regression.slopes), dtype=bool)
    by_period = by_cluster.copy()
    leverage = np.einsum("pn,pn->n", regression.instruments.x, regression.instruments.x) * weights
    information = None
    for codes in covariance.groupings:
        # No cluster's share of any slope's information exceeds its summed leverage.
        if np.bincount(codes, leverage).max() < _TWO_DOMINATE / 2 * len(weights):
            continue
        if information is None:
            information = directions(regression) ** 2 * weights
        dominated = by_period if covariance.are_periods(codes) else by_cluster
        dominated |= is_dominated(level_sums(codes, information))
    return by_cluster, by_period


def dominant_period(terms: tuple[int | str, ...]) -> Diagnostic:
    """Return the caveat on terms that rest on one or two periods."""
    return Diagnostic(
        "dominant-period",
        "no dominant period",
        passed=not terms,
        message="One or two periods carry nearly all the information on {terms}. An effect there "
        "cannot be told from a shock to all units in those periods, so the standard error does "
        "not allow for such shocks, and it can be far too small.",
        remedies=(
            Remedy("estimate one effect for many periods"),
            Remedy("report it as holding only if units share no shocks beyond the period effects"),
        ),
        terms=terms,
    )


def few_lags(lags: int, n_periods: int) -> Diagnostic:
    """Check that Bartlett weights span a small share of the periods."""
    span = (lags + 1) / n_periods
    return Diagnostic(
        "too-many-lags",
        "lags are few beside the periods",
        passed=span <= _LONGEST_SPAN,
        message=f"With lags={lags} and only {n_periods} periods, Driscoll-Kraay standard errors "
        "are too small. They shrink to zero as the lags grow.",
        remedies=(Remedy("leave out lags= to get the default, which suits short series"),),
        statistic=span,
    )


def default_clusters(
    regression: MeanRegression, units: Ints, others: Mapping[str, Ints], first_term: int
) -> Iterator[Diagnostic]:
    r"""Check that no other fixed effect's clusters give much larger standard errors than `units`.

    If units are independent, the variance under the other clusters, over that under their crossing
    with the units, is :math:`\chi^2_\nu / \nu`, for their effective number :math:`\nu`.
    """
    from scipy.special import chdtrc

    influence = regression.influence()
    by_unit = np.square(level_sums(units, influence)).sum(axis=1) + 1e-300
    n_tests = len(others) * max(regression.basis.kept.sum(), 1)
    for name, codes in others.items():
        by_other = np.square(level_sums(codes, influence)).sum(axis=1)
        ratios = np.sqrt(by_other / by_unit)
        failed = ratios > _MUCH_LARGER
        if failed.any():
            crossing = Clusters(len(units), [units, codes])
            assert crossing.cells is not None
            by_cell = np.square(level_sums(crossing.cells, influence))
            df = effective_count(level_sums(crossing.ways[1], by_cell))
            failed &= chdtrc(df, df * by_other / (by_cell.sum(axis=1) + 1e-300)) < RARE / n_tests
        yield Diagnostic(
            "other-clusters",
            f"clustering by {name} changes little",
            passed=not failed.any(),
            message=f"Clustered by {name} instead of by the unit, the standard errors of {{terms}} "
            "would be up to {statistic:.1f} times as large.",
            remedies=(Remedy("choose the clusters with cluster=, which takes one or two columns"),),
            terms=tuple((first_term + np.flatnonzero(failed)).tolist()),
            statistic=float(ratios[failed].max() if failed.any() else ratios.max(initial=0.0)),
        )
