"""How much data lies behind each effect, and how well those data suit the method."""

import numpy as np
import pandas as pd

from panelformula._typing import Floats, Ints
from panelformula.models.did.cells import CellRows, Sample
from panelformula.models.did.effects import Comparer, Effects

# A direction in which the controls' covariates never vary gets a huge leverage, and no error.
_RIDGE = 1e-10


def profile_pools(effects: Effects) -> pd.DataFrame:
    """Return a row for each pool, which is blank for a base period.

    Returns
    -------
    pandas.DataFrame
        The counts of `_count_treated`, and the measures of `_measure_cell` averaged with the cells'
        weights. ``control_clusters`` is a harmonic mean, since variances are what add up.
    """
    sample = effects.sample
    comparer = Comparer(sample, effects.method)
    places = {}
    measures = []
    treated_rows = []
    for pool in effects.pools:
        if pool.level == "cell" and pool.cells:
            rows = sample.rows(pool.cells[0])
            places[pool.cells[0]] = len(measures)
            measures.append(_measure_cell(comparer, rows))
            treated_rows.append((rows.t0, rows.t1))
    by_cell = pd.DataFrame(measures)
    by_cell["control_clusters"] = 1 / by_cell["control_clusters"]
    weights = by_cell.pop("weight").to_numpy()
    names, table = list(by_cell), by_cell.to_numpy()
    profiles: list[dict[str, float]] = []
    for pool in effects.pools:
        profiles.append({})
        if members := [places[cell] for cell in pool.cells]:
            averages = weights[members] @ table[members] / weights[members].sum()
            t0, t1 = map(np.concatenate, zip(*(treated_rows[j] for j in members), strict=True))
            profiles[-1] = dict(zip(names, averages, strict=True)) | _count_treated(sample, t0, t1)
    by_pool = pd.DataFrame(profiles)
    by_pool["control_clusters"] = (1 / by_pool["control_clusters"]).round(6)
    return by_pool


def _count_treated(sample: Sample, t0: Ints, t1: Ints) -> dict[str, float]:
    r"""Count a pool's treated observations, and the cohorts, units and clusters that they are in.

    Unequal weights leave fewer effective clusters, :math:`(\sum_g w_g)^2 / \sum_g w_g^2`, where
    :math:`w_g` is a cluster's mean weight (Kish 1965).
    """
    clusters = pd.factorize(sample.clusters[t1])[0]
    weights = np.bincount(clusters, sample.weights[t1]) / np.bincount(clusters)
    n_clusters = min(len(weights), _n_distinct(sample.clusters[t0]))
    return {
        "n_cohorts": _n_distinct(sample.cohorts[t1]),
        "n_units": np.nan if sample.units is None else _n_distinct(sample.units[t1]),
        "n_observations": len(t1),
        "treated_clusters": n_clusters,
        "effective_clusters": min(n_clusters, weights.sum() ** 2 / np.square(weights).sum()),
    }


def _n_distinct(codes: Ints) -> int:
    return len(pd.unique(codes))


def _measure_cell(comparer: Comparer, rows: CellRows) -> dict[str, float]:
    """Return a cell's weight and controls, and the measures that bear on its method.

    Returns
    -------
    dict
        ``share_below``, ``share_above`` and ``share_tied`` are the shares of the cohort's outcomes
        in the base period that lie under, over and exactly on the controls'. ``share_unmatched``
        has covariates beyond the controls'. ``rounding_bias`` is the mean effect found when the
        base period is compared with itself. ``implied_effect`` is the mean effect by the
        counterfactual distribution.
    """
    sample, method = comparer.sample, comparer.method
    controls = (rows.c0, rows.c1) if sample.units is None else (rows.c0,)
    measures = {
        "weight": sample.weights[rows.t1].sum(),
        "control_clusters": min(_n_distinct(sample.clusters[chosen]) for chosen in controls),
        "n_controls": len(rows.c0),
    }
    if method.name == "copula":
        actual, counterfactual, _ = comparer.compare(rows)
        measures["implied_effect"] = (actual.mean() - counterfactual.mean())[0]
    if method.name != "cic":
        return measures
    y = sample.outcome[rows.t0]
    shares = sample.weights[rows.t0] / sample.weights[rows.t0].sum()
    c0 = comparer.distribution(rows.c0)
    measures["share_below"] = shares @ (y < c0.values[0])
    measures["share_above"] = shares @ (y > c0.values[-1])
    measures["share_tied"] = shares @ (c0.count(y) > 0)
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
