"""How much data lies behind each effect, and how well those data suit the method."""

import numpy as np
import pandas as pd

from panelformula._typing import Floats, Ints
from panelformula.models.did.cells import CellRows, Sample
from panelformula.models.did.counterfactuals import MASS_POINT
from panelformula.models.did.effects import Comparer, Effects

# A direction in which the controls' covariates never vary gets a huge leverage, and no error.
_RIDGE = 1e-10
# Counts whose harmonic mean is taken over the cells, since variances are what add up.
_HARMONIC = ["control_clusters", "effective_controls"]


def profile_pools(effects: Effects) -> pd.DataFrame:
    """Return a row for each pool, which is blank for a base period.

    Returns
    -------
    pandas.DataFrame
        The counts of `_count_treated`, and the measures of `_measure_cell` averaged with the cells'
        weights.
    """
    sample = effects.sample
    comparer = Comparer(sample, effects.method)
    places = {}
    measures: list[dict[str, float]] = []
    treated_rows = []
    for pool in effects.pools:
        if pool.level == "cell" and pool.cells:
            rows = sample.rows(pool.cells[0])
            places[pool.cells[0]] = len(measures)
            measures.append(_measure_cell(comparer, rows))
            treated_rows.append((rows.t0, rows.t1))
    by_cell = pd.DataFrame(measures)
    by_cell[_HARMONIC] = 1 / by_cell[_HARMONIC]
    weights = by_cell.pop("weight").to_numpy()
    names = list(by_cell)
    table = by_cell.to_numpy()
    profiles: list[dict[str, float]] = []
    for pool in effects.pools:
        profiles.append({})
        if members := [places[cell] for cell in pool.cells]:
            averages = weights[members] @ table[members] / weights[members].sum()
            t0, t1 = map(np.concatenate, zip(*(treated_rows[j] for j in members), strict=True))
            profiles[-1] = dict(zip(names, averages, strict=True)) | _count_treated(sample, t0, t1)
    by_pool = pd.DataFrame(profiles)
    by_pool[_HARMONIC] = (1 / by_pool[_HARMONIC]).round(6)
    return by_pool


def _count_treated(sample: Sample, t0: Ints, t1: Ints) -> dict[str, float]:
    """Count a pool's treated observations, and the cohorts, units and clusters that they are in."""
    n_clusters, n_effective = np.minimum(_count_clusters(sample, t0), _count_clusters(sample, t1))
    return {
        "n_cohorts": _n_distinct(sample.cohorts[t1]),
        "n_units": np.nan if sample.units is None else _n_distinct(sample.units[t1]),
        "n_observations": len(t1),
        "treated_clusters": n_clusters,
        "effective_treated": n_effective,
    }


def _count_clusters(sample: Sample, rows: Ints) -> tuple[int, float]:
    r"""Return the number of clusters, and how many equal ones they are worth (Kish 1965).

    .. math:: G^* = \Big(\sum_g w_g\Big)^2 \Big/ \sum_g w_g^2
    """
    weights = np.bincount(pd.factorize(sample.clusters[rows])[0], sample.weights[rows])
    return len(weights), 1 / np.square(weights / weights.sum()).sum()


def _n_distinct(codes: Ints) -> int:
    return len(pd.unique(codes))


def _measure_cell(comparer: Comparer, rows: CellRows) -> dict[str, float]:
    """Return a cell's weight and controls, and the measures that bear on its method.

    Returns
    -------
    dict
        share_below, share_above, share_tied
            The shares of the cohort's outcomes in the base period that lie under, over and exactly
            on the controls'. For the copula method, the share of its units whose earlier level or
            change is also another's.
        tie_width
            The mean length of the range of ranks that a mass point leaves an outcome.
        share_unmatched
            The share of the cohort whose covariates lie beyond the controls'.
        rounding_bias
            The mean effect that is found when the base period is compared with itself.
        implied_effect
            The mean effect according to the copula method's counterfactual distribution.
    """
    sample = comparer.sample
    method = comparer.method
    n_clusters, n_effective = np.minimum(
        _count_clusters(sample, rows.c0), _count_clusters(sample, rows.c1)
    )
    measures = {
        "weight": sample.weights[rows.t1].sum(),
        "control_clusters": n_clusters,
        "effective_controls": n_effective,
        "n_controls": len(rows.c0),
    }
    if method.name == "copula":
        actual, counterfactual, _ = comparer.compare(rows)
        measures["implied_effect"] = (actual.mean() - counterfactual.mean())[0]
        earlier, base = comparer.histories([rows.earlier, rows.t0], rows.t1).outcomes
        repeats = [pd.Series(ranked).duplicated(keep=False) for ranked in (earlier, base - earlier)]
        measures["share_tied"] = np.any(repeats, axis=0).mean()
    if method.name != "cic":
        return measures
    y = sample.outcome[rows.t0]
    shares = sample.weights[rows.t0] / sample.weights[rows.t0].sum()
    c0 = comparer.distribution(rows.c0)
    measures["share_below"] = shares @ (y < c0.values[0])
    measures["share_above"] = shares @ (y > c0.values[-1])
    n_equal = c0.count(y)
    measures["share_tied"] = shares @ (n_equal > 0)
    measures["tie_width"] = shares @ np.where(n_equal >= MASS_POINT, n_equal / len(rows.c0), 0)
    if (x := sample.regressors) is not None:
        beyond = [_lies_beyond(x[:, rows.t0], x[:, chosen]) for chosen in (rows.c0, rows.c1)]
        measures["share_unmatched"] = shares @ np.any(beyond, axis=0)
    elif not method.interpolates:
        unchanged = rows._replace(t1=rows.t0, c1=rows.c0)
        measures["rounding_bias"] = comparer.compare(unchanged).mean_effect[0]
    return measures


def _lies_beyond(treated: Floats, controls: Floats) -> Floats:
    r"""Mark the treated whose regressors, (p, m), are further out than any control's, (p, n).

    The distance is the leverage :math:`x' (X_C' X_C)^{-1} x`, which also finds a category that no
    control is in.
    """
    both = np.hstack([treated[1:], controls[1:]])
    both = both - controls[1:].mean(axis=1, keepdims=True)
    scales = np.abs(both).max(axis=1, keepdims=True)
    both /= np.where(scales > 0, scales, 1.0)
    n_treated = treated.shape[1]
    gram = both[:, n_treated:] @ both[:, n_treated:].T + _RIDGE * np.eye(len(both))
    leverages = np.einsum("pn,pn->n", both, np.linalg.solve(gram, both))
    return leverages[:n_treated] > (1 + 1e-6) * leverages[n_treated:].max()
