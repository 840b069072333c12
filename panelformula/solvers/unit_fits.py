"""Sorting within groups. Those of similar length are padded into one table and sorted together."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from panelformula._typing import Bools, Floats, Ints
from panelformula.linalg import batched
from panelformula.linalg.groups import Groups
from panelformula.linalg.layout import Layout
from panelformula.linalg.products import inner

#: The share by which rounding may move a sum of weights.
DUST = 1e-11
# Groups within this ratio of length share a table, so padding wastes under 30%.
_PADDING = 1.3


class Tables:
    """Order statistics of every group at once."""

    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        self._tables: list[tuple[Ints, Ints]] = []
        if not groups.length:
            classes = np.ceil(np.log(groups.sizes) / np.log(_PADDING)).astype(int)
            for each in np.flatnonzero(np.bincount(classes)):
                members = np.flatnonzero(classes == each)
                places = np.arange(groups.sizes[members].max())
                rows = groups.starts[members, None] + places
                rows[places >= groups.sizes[members, None]] = -1
                self._tables.append((members, rows))

    def _split(self, values: Floats, padding: float) -> Iterator[tuple[Ints | slice, Floats]]:
        if self.groups.length:
            yield slice(None), values.reshape(self.groups.count, -1)
        else:
            values = np.append(values, padding)
            yield from ((members, values.take(rows)) for members, rows in self._tables)

    def ranked(self, values: Floats, ranks: Ints) -> Floats:
        """Return each group's values of the given ranks, (..., N), counted from 0."""
        found = np.empty(ranks.shape)
        for members, table in self._split(values, np.inf):
            firsts = np.arange(0, table.size, table.shape[1])
            found[..., members] = _sort_rows(table).take(firsts + ranks[..., members])
        return found

    def crossing(self, values: Floats, weights: Floats, targets: Floats) -> Ints:
        """Return where in each group the weight of the values so far, in order, meets a target.

        The targets are (..., N), and the places are counted from the group's first row.
        """
        found, last = np.empty(targets.shape, dtype=np.intp), self.groups.sizes - 1
        tables = zip(self._split(values, np.nan), self._split(weights, 0.0), strict=True)
        for (members, table), (_, mass) in tables:
            firsts, order = np.arange(0, table.size, table.shape[1]), table.argsort(axis=1)
            running = mass.take(order + firsts[:, None]).cumsum(axis=1)
            goal = np.minimum(targets[..., members] * (1 - DUST), running[:, -1])
            found[..., members] = order.take(firsts + (running >= goal[..., None]).argmax(axis=-1))
        return np.minimum(found, last)


def _sort_rows(table: Floats) -> Floats:
    """Sort each row; very short ones by swapping whole columns, which is several times faster."""
    width = table.shape[1]
    if width > 4:
        return np.sort(table, axis=1)
    columns = list(table.T)
    for sweep in range(width):
        for j in range(sweep % 2, width - 1, 2):
            pair = columns[j : j + 2]
            columns[j : j + 2] = np.minimum(*pair), np.maximum(*pair)
    return np.stack(columns, axis=1)


# Stands for infinity where it is multiplied by zero.
_FAR = 1e300


class UnitFit(NamedTuple):
    """The units' own fits: residuals, scores that balance within every unit, and the loss.

    `loose` lists the units whose fit is not the one optimum, and `vertex` is for a later start.
    """

    resid: Floats
    score: Floats
    loss: float
    loose: Ints = np.empty(0, dtype=np.intp)
    vertex: Any = None


class UnitQuantiles:
    """Solves the check loss over unit effects alone."""

    def __init__(self, units: Groups, weights: Floats) -> None:
        self.units, self.weights = units, weights
        self._even = bool(weights.min() == weights.max())
        self._totals, self._tables = units.sum(weights), Tables(units)

    def quantiles(self, values: Floats, q: float) -> Floats:
        """Return each unit's quantile: the midpoint, where a whole interval is optimal."""
        units = self.units
        if self._even:
            ranks = np.ceil(np.outer([q * (1 - DUST), q * (1 + DUST)], units.sizes)).astype(np.intp)
            low, high = self._tables.ranked(values, np.minimum(ranks, units.sizes) - 1)
        else:
            targets = np.outer([q, q * (1 + 2 * DUST)], self._totals)
            low, high = values[units.starts + self._tables.crossing(values, self.weights, targets)]
        return (low + high) / 2

    def fit(self, resid: Floats, score: Floats, q: float, near: UnitFit | None) -> UnitFit:
        """Take the units' fits out of `resid`, and fill `score`. A sort needs no start `near`."""
        resid -= self.units.spread(self.quantiles(resid, q))
        np.subtract(q, resid < 0, out=score)
        tied = np.flatnonzero(resid == 0)
        if len(tied):
            owners = self.units.codes[tied]
            room = np.bincount(owners, self.weights[tied])[owners]
            score[tied] -= self.units.sum(score, self.weights)[owners] / room
        return UnitFit(resid, score, np.einsum("n,n,n->", self.weights, score, resid))

    def in_doubt(self, fit: UnitFit, q: float, margin: Floats) -> Bools:
        """Say which rows could swap sides if every row moved by its `margin`."""
        units = self.units
        # How high each row that can rise might go, and how low each that can fall, negated.
        high = fit.resid + margin - _FAR * (fit.score > q - 1e-9)
        low = margin - fit.resid - _FAR * (fit.score < q - 1 + 1e-9)
        return (low >= units.spread(-units.max(high))) | (high >= units.spread(-units.max(low)))


class NoUnits:
    """Stands in for the units' solver in a pooled model, where only the signs are to be found."""

    def __init__(self, weights: Floats) -> None:
        self.weights = weights

    def fit(self, resid: Floats, score: Floats, q: float, near: UnitFit | None) -> UnitFit:
        """Fill `score`."""
        np.subtract(q, resid < 0, out=score)
        return UnitFit(resid, score, np.einsum("n,n,n->", self.weights, score, resid))

    def in_doubt(self, fit: UnitFit, q: float, margin: Floats) -> Bools:
        """Say which rows could meet the fit if it moved by their `margin`."""
        return np.abs(fit.resid) <= margin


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
        return self.layout.unit_fit(batched.times(vertex.edges.swapaxes(0, 1), through))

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
        batched.times(vertex.edges, layout.unit_sums(score, weights)) / -weights[rows]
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
    shares = batched.times(vertex.edges, layout.factors_at(rows))
    np.subtract(vertex.edges, shares[:, None] * edge, out=vertex.edges)
    vertex.edges[slots, :, each], vertex.places[slots, each] = edge.T, places
    return np.abs(distance)
