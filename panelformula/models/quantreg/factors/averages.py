"""Each period's cross-sectional averages, as stand-ins for the factors (Pesaran 2006)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.linalg.groups import level_sums
from panelformula.models.quantreg.factors.period_means import is_common_or_policy
from panelformula.models.quantreg.mean.lagged_outcomes import find_lags


class Averages(NamedTuple):
    """The averages' names, and their values by period, (m, T), which are NaN where a lag is."""

    names: list[str]
    paths: Floats


def cross_sectional_averages(sample: PanelData, names: Sequence[str]) -> Averages:
    r"""Return the period means of the outcome and the regressors, which `names` label.

    With a lagged outcome, :math:`\lfloor T^{1/3} \rfloor` lags of each mean follow (Chudik and
    Pesaran 2015). A mean that repeats another's lag is left out, as is the mean of a regressor that
    all units share or of a policy with one date, which would absorb that regressor.
    """
    periods = sample.periods
    weights = sample.weights
    assert periods is not None and sample.positions is not None
    columns = np.vstack([sample.outcome, sample.regressors])
    means = level_sums(periods, columns * weights) / np.bincount(periods, weights)
    positions = np.empty(means.shape[1], dtype=np.int64)
    positions[periods] = sample.positions
    n_lags = int(len(positions) ** (1 / 3) + 1e-9) if find_lags(sample) else 0
    is_used = np.append(True, ~is_common_or_policy(sample, staggered=False))
    distances = _lag_distances(sample, columns, n_lags)

    labels = []
    paths = []
    for lag in range(n_lags + 1):
        earlier = np.searchsorted(positions, positions - lag)
        is_observed = positions[earlier] == positions - lag
        for j in np.flatnonzero(is_used & (lag + distances > n_lags)).tolist():
            labels.append(f"lag(mean({names[j]}), {lag})" if lag else f"mean({names[j]})")
            paths.append(np.where(is_observed, means[j, earlier], np.nan))
    return Averages(labels, np.array(paths))


def _lag_distances(sample: PanelData, columns: Floats, n_lags: int) -> Floats:
    """Return by how few periods each column lags another, or infinity if by none up to `n_lags`."""
    distances = np.full(len(columns), np.inf)
    for lag, (early, late, _) in enumerate(sample.neighbours(n_lags), 1):
        for j in np.flatnonzero(np.isinf(distances) & (len(early) > 0)):
            matches = (columns[:, early] == columns[j, late]).all(axis=1)
            if np.delete(matches, j).any():
                distances[j] = lag
    return distances
