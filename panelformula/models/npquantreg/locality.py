"""The grid on which a heteroskedastic error's distribution is estimated."""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np

from panelformula._typing import Floats
from panelformula.smoothing.scale import quantile, robust_scale

#: The nodes along each regressor, by how many regressors the error's distribution depends on.
NODES = {1: 21, 2: 7, 3: 4}


@dataclass(frozen=True)
class Locality:
    """Where a heteroskedastic error's distribution is estimated: a grid on some regressors."""

    columns: tuple[int, ...] = ()
    axes: tuple[Floats, ...] = ()
    bandwidths: tuple[float, ...] = ()

    @classmethod
    def plan(cls, x: Floats, columns: list[int], bandwidths: Floats | None) -> "Locality":
        """Put the nodes at quantiles of each regressor."""
        levels = np.linspace(0.01, 0.99, NODES[len(columns)])
        axes = tuple(np.unique([quantile(x[j], level) for level in levels]) for j in columns)
        if bandwidths is None:
            rate = x.shape[1] ** (-1 / (2 * len(columns) + 4))
            bandwidths = np.array([4.0 * robust_scale(x[j]) * rate for j in columns])
        return cls(tuple(columns), axes, tuple(map(float, bandwidths)))

    @property
    def nodes(self) -> Floats:
        """Every node, (nodes, regressors). A distribution that is the same everywhere has one."""
        return np.array(list(product(*self.axes)))

    def places(self, x: Floats) -> list[Floats]:
        """Return where rows of `x` lie along each axis, counted in nodes and held to the grid."""
        pairs = zip(self.columns, self.axes, strict=True)
        return [np.interp(x[j], axis, np.arange(len(axis))) for j, axis in pairs]

    def interpolate(self, values: Floats, x: Floats) -> Floats:
        """Carry values at the nodes, (..., nodes), to rows of `x`, level past the grid."""
        corners = [(np.zeros(x.shape[1], dtype=np.intp), np.ones(x.shape[1]))]
        for place, axis in zip(self.places(x), self.axes, strict=True):
            below = place.astype(np.intp)
            sides = (
                (below, 1 + below - place),
                (np.minimum(below + 1, len(axis) - 1), place - below),
            )
            corners = [(i * len(axis) + k, a * b) for i, a in corners for k, b in sides]
        return reduce(np.add, (values.take(index, axis=-1) * share for index, share in corners))
