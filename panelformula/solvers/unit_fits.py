"""Every unit's own exact fit, for all units at once, with the shared coefficients held.

A unit's fixed effect is a quantile of its residuals, which takes a sort (`UnitQuantiles`). Its
loadings on factors are a small quantile regression, which takes simplex steps (`UnitSimplex`).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from panelformula._typing import Bools, Floats, Ints
from panelformula.linalg import batched
from panelformula.linalg.groups import Groups
from panelformula.linalg.layout import Layout
from panelformula.linalg.products import inner

# The share by which rounding may move a sum of weights.
_ROUNDING = 1e-11
# Groups within this ratio of length share a table, so padding wastes under 30%.
_PADDING = 1.3
# Up to this length, swapping whole columns of a table is several times faster than sorting rows.
_SWAP_SORT = 4
# Stands for infinity where it is multiplied by zero.
_FAR = 1e300
# A unit takes about log T simplex steps a loading. One that takes this many is cycling on ties.
_STEPS_A_LOADING = 15
# Rounding in a unit's scores, well above that of doubles and below any real excess.
_SLACK = 1e-9


class GroupSorter:
    """Order statistics of every group. Groups of similar length are sorted in one padded table."""

    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        #: For each table, its groups, and the row of each entry or -1 for padding.
        self._tables: list[tuple[Ints, Ints]] = []
        if not groups.length:
            length_classes = np.ceil(np.log(groups.sizes) / np.log(_PADDING)).astype(int)
            for length_class in np.flatnonzero(np.bincount(length_classes)):
                members = np.flatnonzero(length_classes == length_class)
                places = np.arange(groups.sizes[members].max())
                rows = groups.starts[members, None] + places
                rows[places >= groups.sizes[members, None]] = -1
                self._tables.append((members, rows))

    def _split(self, values: Floats, padding: float) -> Iterator[tuple[Ints | slice, Floats]]:
        if self.groups.length:
            yield slice(None), self.groups.table(values)
        else:
            values = np.append(values, padding)
            yield from ((members, values.take(rows)) for members, rows in self._tables)

    def ranked(self, values: Floats, ranks: Ints) -> Floats:
        """Return each group's values of the given ranks, (..., N), counted from 0."""
        statistics = np.empty(ranks.shape)
        for members, table in self._split(values, np.inf):
            row_starts = np.arange(0, table.size, table.shape[1])
            statistics[..., members] = _sort_rows(table).take(row_starts + ranks[..., members])
        return statistics

    def crossing(self, values: Floats, weights: Floats, targets: Floats) -> Ints:
        """Return where in each group the weight of the values so far, in order, meets a target.

        The targets are (..., N), and the places are counted from the group's first row.
        """
        places = np.empty(targets.shape, dtype=np.intp)
        tables = zip(self._split(values, np.nan), self._split(weights, 0.0), strict=True)
        for (members, table), (_, weight_table) in tables:
            row_starts = np.arange(0, table.size, table.shape[1])
            order = table.argsort(axis=1)
            running = weight_table.take(order + row_starts[:, None]).cumsum(axis=1)
            goal = np.minimum(targets[..., members] * (1 - _ROUNDING), running[:, -1])
            ranks = (running >= goal[..., None]).argmax(axis=-1)
            places[..., members] = order.take(row_starts + ranks)
        return np.minimum(places, self.groups.sizes - 1)


def _sort_rows(table: Floats) -> Floats:
    width = table.shape[1]
    if width > _SWAP_SORT:
        return np.sort(table, axis=1)
    columns = list(table.T)
    for sweep in range(width):
        for j in range(sweep % 2, width - 1, 2):
            pair = columns[j : j + 2]
            columns[j : j + 2] = np.minimum(*pair), np.maximum(*pair)
    return np.stack(columns, axis=1)


class UnitFit(NamedTuple):
    """The units' own fits.

    Attributes
    ----------
    resid, score : (n,) array
        The residuals, and scores whose weighted products with the factors vanish in every unit.
    loss : float
        The weighted check loss.
    unsettled : array
        The units whose fit is not known to be their one optimum.
    vertex : Vertex or None
        Where a later simplex run may start.
    """

    resid: Floats
    score: Floats
    loss: float
    unsettled: Ints = np.empty(0, dtype=np.intp)
    vertex: Any = None


class UnitQuantiles:
    """Minimises the check loss over unit fixed effects alone."""

    def __init__(self, units: Groups, weights: Floats) -> None:
        self.units = units
        self.weights = weights
        self._unit_weights = units.sum(weights)
        self._sorter = GroupSorter(units)
        changes = weights[1:] != weights[:-1]
        changes[units.starts[1:] - 1] = False
        self._is_even_within_units = not changes.any()

    def quantiles(self, values: Floats, q: float) -> Floats:
        """Return each unit's weighted quantile: the midpoint, where a whole interval is optimal."""
        units = self.units
        if self._is_even_within_units:
            counts = np.outer([q * (1 - _ROUNDING), q * (1 + _ROUNDING)], units.sizes)
            ranks = np.minimum(np.ceil(counts).astype(np.intp), units.sizes) - 1
            low, high = self._sorter.ranked(values, ranks)
        else:
            targets = np.outer([q, q * (1 + 2 * _ROUNDING)], self._unit_weights)
            low, high = values[units.starts + self._sorter.crossing(values, self.weights, targets)]
        return (low + high) / 2

    def fit(self, resid: Floats, score: Floats, q: float, near: UnitFit | None) -> UnitFit:
        """Take the units' fits out of `resid`, and fill `score`. A sort needs no start `near`."""
        resid -= self.units.spread(self.quantiles(resid, q))
        np.subtract(q, resid < 0, out=score)
        # The observations on the fit take the score that makes their unit's sum to zero.
        on_fit = np.flatnonzero(resid == 0)
        if len(on_fit):
            their_units = self.units.codes[on_fit]
            weight_on_fit = np.bincount(their_units, self.weights[on_fit])[their_units]
            score[on_fit] -= self.units.sum(score, self.weights)[their_units] / weight_on_fit
        return UnitFit(resid, score, np.einsum("n,n,n->", self.weights, score, resid))

    def in_doubt(self, fit: UnitFit, q: float, margin: Floats) -> Bools:
        """Say which observations could swap sides if every one moved by its `margin`, (n,)."""
        units = self.units
        # How far each one below the fit might rise past it, and each one above it fall past it.
        rise = fit.resid + margin - _FAR * (fit.score > q - _SLACK)
        fall = margin - fit.resid - _FAR * (fit.score < q - 1 + _SLACK)
        return (fall >= units.spread(-units.max(rise))) | (rise >= units.spread(-units.max(fall)))


class Vertex(NamedTuple):
    """Each unit's fit through k of its observations.

    Attributes
    ----------
    places : (k, N) array
        Those observations, counted from the unit's first.
    edges : (k, k, N) array
        For each of them, the loadings that raise the fit by one there and hold it at the others.
    """

    places: Ints
    edges: Floats


class UnitSimplex:
    """Minimises the check loss over each unit's loadings, on factors orthonormal within it.

    A step frees one observation of the vertex and goes to the lowest point on that edge, which is
    a weighted quantile (Barrodale and Roberts 1973). Ties can stall a unit, or leave it more than
    one optimum. It is then reported as unsettled, for the interior-point method to solve.
    """

    def __init__(self, layout: Layout, weights: Floats) -> None:
        assert layout.units is not None
        self.layout = layout
        self.units = layout.units
        self.weights = weights
        self._unit_weights = self.units.sum(weights)

    def fit(self, resid: Floats, score: Floats, q: float, near: UnitFit | None) -> UnitFit:
        """Take the units' fits out of `resid`, and fill `score`, starting from a fit `near` by."""
        if near is None:
            vertex = self._first_vertex(resid.copy(), q)
        else:
            vertex = Vertex(near.vertex.places.copy(), near.vertex.edges.copy())
        shortest_step = _SLACK * np.abs(resid).mean()
        self._descend(vertex, resid - self._fitted(vertex, resid), q, shortest_step)
        resid -= self._fitted(vertex, resid)
        score[:], excess = _vertex_scores(self.layout, vertex, resid, self.weights, q)
        imbalance = np.abs(self.layout.unit_sums(score, self.weights)).max(axis=0)
        is_balanced = imbalance <= _SLACK * self._unit_weights
        if not is_balanced.all():
            score *= self.units.spread(is_balanced)
        loss = inner(self.weights, q * resid - np.minimum(resid, 0.0))
        unsettled = np.flatnonzero(~is_balanced | (excess.max(axis=0) > -_SLACK))
        return UnitFit(resid, score, loss, unsettled, vertex)

    def in_doubt(self, fit: UnitFit, q: float, margin: Floats) -> Bools:
        """Say which observations could meet the fit if every one moved by its `margin`, (n,)."""
        leverage = np.einsum("jkn,jkn->n", fit.vertex.edges, fit.vertex.edges)
        reach = np.sqrt(1 + leverage)
        reach[fit.unsettled] = np.inf
        return np.abs(fit.resid) <= (margin + 1 / _FAR) * self.units.spread(reach)

    def _fitted(self, vertex: Vertex, values: Floats) -> Floats:
        at_vertex = values.take(self.units.starts + vertex.places)
        return self.layout.unit_fit(batched.times(vertex.edges.swapaxes(0, 1), at_vertex))

    def _first_vertex(self, resid: Floats, q: float) -> Vertex:
        """Search along each loading in turn, keeping the observations already met."""
        block_size = self.layout.block_size
        n_units = self.units.count
        edges = np.repeat(np.eye(block_size)[:, :, None], n_units, axis=2)
        vertex = Vertex(np.zeros((block_size, n_units), dtype=np.intp), edges)
        for slot in range(block_size):
            _simplex_step(self.layout, vertex, np.full(n_units, slot), resid, self.weights, q)
        return vertex

    def _descend(self, all_units: Vertex, resid: Floats, q: float, shortest_step: float) -> None:
        """Move a vertex down the steepest edges, working only on the units that still can."""
        layout = self.layout
        weights = self.weights
        vertex = all_units
        members = np.arange(self.units.count)
        has_moved = np.ones(self.units.count, dtype=bool)
        for _ in range(_STEPS_A_LOADING * layout.block_size):
            excess = _vertex_scores(layout, vertex, resid, weights, q)[1]
            chosen = np.flatnonzero((excess.max(axis=0) > _SLACK) & has_moved)
            if not len(chosen):
                break
            members = members[chosen]
            layout, (resid, weights) = layout.take_units(chosen, resid, weights)
            vertex = Vertex(vertex.places.take(chosen, axis=1), vertex.edges.take(chosen, axis=2))
            edge_lengths = np.sqrt(np.einsum("jkn,jkn->jn", vertex.edges, vertex.edges)) + _SLACK
            steepest = (excess.take(chosen, axis=1) / edge_lengths).argmax(axis=0)
            has_moved = _simplex_step(layout, vertex, steepest, resid, weights, q) > shortest_step
            all_units.places[:, members] = vertex.places
            all_units.edges[:, :, members] = vertex.edges


def _vertex_scores(
    layout: Layout, vertex: Vertex, resid: Floats, weights: Floats, q: float
) -> tuple[Floats, Floats]:
    """Return scores that balance within units, and how far the vertex's own are out of bounds.

    A unit is at its optimum when none of the latter, (k, N), is positive: its scores then all lie
    between ``q - 1`` and ``q``.
    """
    assert layout.units is not None
    rows = layout.units.starts + vertex.places
    score = q - (resid < 0)
    score[rows] = 0.0
    balancing = batched.times(vertex.edges, layout.unit_sums(score, weights)) / -weights[rows]
    score[rows] = balancing
    return score, np.abs(balancing - (q - 0.5)) - 0.5


def _simplex_step(
    layout: Layout, vertex: Vertex, slots: Ints, resid: Floats, weights: Floats, q: float
) -> Floats:
    """Free the observation in one of each unit's k `slots`, and find its successor.

    `vertex` and `resid` are updated in place. Returns how far the fit was from the successor.
    """
    units = layout.units
    assert units is not None
    every_unit = np.arange(units.count)
    edge = vertex.edges[slots, :, every_unit].T
    rise = layout.unit_fit(edge)
    # Along the edge, the loss is least at a weighted quantile of the steps that meet each row.
    mass = np.abs(rise)
    mass *= weights
    target = 0.5 * units.sum(mass) + (q - 0.5) * units.sum(rise, weights)
    with np.errstate(divide="ignore", invalid="ignore"):
        places = GroupSorter(units).crossing(resid / rise, mass, target)
    successors = units.starts + places
    distance = resid[successors]
    pivot = rise[successors]
    # A unit whose factors are collinear has nothing to move along.
    pivot[np.abs(pivot) < _SLACK] = np.inf
    rise *= units.spread(distance / pivot)
    resid -= rise
    edge = edge / pivot
    rise_at_successor = batched.times(vertex.edges, layout.factors_at(successors))
    np.subtract(vertex.edges, rise_at_successor[:, None] * edge, out=vertex.edges)
    vertex.edges[slots, :, every_unit] = edge.T
    vertex.places[slots, every_unit] = places
    return np.abs(distance)
