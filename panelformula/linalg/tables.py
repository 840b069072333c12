"""Sorting within groups. Those of similar length are padded into one table and sorted together."""

from collections.abc import Iterator

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.linalg.groups import Groups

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
