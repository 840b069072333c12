"""Every unit's own quantile regression on its factors, by simplex steps taken together.

A vertex passes through k of a unit's rows. A step frees one of them and goes to the lowest point
on that edge, which is a weighted quantile (Barrodale and Roberts 1973).
"""

from typing import NamedTuple

import numpy as np

from panelformula._typing import Bools, Floats, Ints
from panelformula.linalg import batched as small
from panelformula.linalg.layout import Layout
from panelformula.linalg.products import inner
from panelformula.linalg.tables import Tables
from panelformula.solvers.unit_quantiles import UnitFit

# A unit takes about log T a loading. One that takes this many is cycling on ties.
_STEPS_A_LOADING = 15
# Rounding in a unit's dual values, well above that of doubles and below any real excess.
_SLACK = 1e-9


class Vertex(NamedTuple):
    """The k rows that each unit's fit passes through, (k, N), counted from the unit's first.

    `edges`, (k, k, N), has the loadings that raise the fit by one at one of them and hold the rest.
    """

    places: Ints
    edges: Floats


class UnitSimplex:
    """Solves the check loss over each unit's loadings, on factors that are orthonormal within it.

    Ties can stall a unit, or leave it more than one optimum. It is then reported as loose, for
    the interior-point method to solve.
    """

    def __init__(self, layout: Layout, weights: Floats) -> None:
        assert layout.units is not None
        self.layout, self.units, self.weights = layout, layout.units, weights
        self._totals = self.units.sum(weights)

    def fit(self, resid: Floats, score: Floats, q: float, near: UnitFit | None) -> UnitFit:
        """Take the units' fits out of `resid`, and fill `score`, starting from a fit `near` by."""
        layout, units, weights = self.layout, self.units, self.weights
        if near is None:
            vertex = self._first_vertex(resid.copy(), q)
        else:
            vertex = Vertex(near.vertex.places.copy(), near.vertex.edges.copy())
        tiny = _SLACK * np.abs(resid).mean()
        self._descend(vertex, resid - self._fitted(vertex, resid), q, tiny)
        resid -= self._fitted(vertex, resid)
        score[:], duals = _scores(layout, vertex, resid, weights, q)
        excess = np.abs(duals - (q - 0.5)).max(axis=0) - 0.5
        balanced = np.abs(layout.unit_sums(score, weights)).max(axis=0) <= _SLACK * self._totals
        if not balanced.all():
            score *= units.spread(balanced)
        loss = inner(weights, q * resid - np.minimum(resid, 0.0))
        return UnitFit(resid, score, loss, np.flatnonzero(~balanced | (excess > -_SLACK)), vertex)

    def in_doubt(self, fit: UnitFit, q: float, margin: Floats) -> Bools:
        """Say which rows could meet the fit if every row moved by its `margin`."""
        leverage = np.einsum("jkn,jkn->n", fit.vertex.edges, fit.vertex.edges)
        reach = np.sqrt(1 + leverage)
        reach[fit.loose] = np.inf
        return np.abs(fit.resid) <= (margin + 1e-300) * self.units.spread(reach)

    def _fitted(self, vertex: Vertex, values: Floats) -> Floats:
        through = values.take(self.units.starts + vertex.places)
        return self.layout.unit_fit(small.times(vertex.edges.swapaxes(0, 1), through))

    def _first_vertex(self, resid: Floats, q: float) -> Vertex:
        """Search along each loading in turn, keeping the rows already met."""
        k, count = self.layout.block_size, self.units.count
        edges = np.repeat(np.eye(k)[:, :, None], count, axis=2)
        vertex = Vertex(np.zeros((k, count), dtype=np.intp), edges)
        for slot in range(k):
            _step(self.layout, vertex, np.full(count, slot), resid, self.weights, q)
        return vertex

    def _descend(self, whole: Vertex, resid: Floats, q: float, tiny: float) -> None:
        """Move `whole` down the steepest edges, working only on the units that still can."""
        layout, weights, vertex = self.layout, self.weights, whole
        members, moving = np.arange(self.units.count), np.ones(self.units.count, dtype=bool)
        for _ in range(_STEPS_A_LOADING * layout.block_size):
            excess = np.abs(_scores(layout, vertex, resid, weights, q)[1] - (q - 0.5)) - 0.5
            chosen = np.flatnonzero((excess.max(axis=0) > _SLACK) & moving)
            if not len(chosen):
                break
            layout, (resid, weights) = layout.take_units(chosen, resid, weights)
            vertex = Vertex(vertex.places.take(chosen, axis=1), vertex.edges.take(chosen, axis=2))
            lengths = np.sqrt(np.einsum("jkn,jkn->jn", vertex.edges, vertex.edges)) + _SLACK
            slots = (excess.take(chosen, axis=1) / lengths).argmax(axis=0)
            moving, members = (
                _step(layout, vertex, slots, resid, weights, q) > tiny,
                members[chosen],
            )
            whole.places[:, members], whole.edges[:, :, members] = vertex


def _scores(
    layout: Layout, vertex: Vertex, resid: Floats, weights: Floats, q: float
) -> tuple[Floats, Floats]:
    """Return scores that balance within units, and those of the vertex's own rows, (k, N).

    A unit is at its optimum when the latter lie between ``q - 1`` and ``q``.
    """
    assert layout.units is not None
    rows, score = layout.units.starts + vertex.places, q - (resid < 0)
    score[rows] = 0.0
    score[rows] = duals = (
        small.times(vertex.edges, layout.unit_sums(score, weights)) / -weights[rows]
    )
    return score, duals


def _step(
    layout: Layout, vertex: Vertex, slots: Ints, resid: Floats, weights: Floats, q: float
) -> Floats:
    """Free one row of each unit and find its successor, updating `vertex` and `resid` in place.

    Returns how far the fit was from the successor.
    """
    units = layout.units
    assert units is not None
    each = np.arange(units.count)
    edge = vertex.edges[slots, :, each].T
    rise = layout.unit_fit(edge)
    mass = np.abs(rise)
    mass *= weights
    target = 0.5 * units.sum(mass) + (q - 0.5) * units.sum(rise, weights)
    with np.errstate(divide="ignore", invalid="ignore"):
        places = Tables(units).crossing(resid / rise, mass, target)
    rows = units.starts + places
    pivot, distance = rise[rows], resid[rows]
    # A unit whose factors are collinear has nothing to move along.
    pivot[np.abs(pivot) < _SLACK] = np.inf
    rise *= units.spread(distance / pivot)
    resid -= rise
    edge = edge / pivot
    shares = small.times(vertex.edges, layout.factors_at(rows))
    np.subtract(vertex.edges, shares[:, None] * edge, out=vertex.edges)
    vertex.edges[slots, :, each], vertex.places[slots, each] = edge.T, places
    return np.abs(distance)
