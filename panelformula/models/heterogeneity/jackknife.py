r"""The jackknife of each unit's own statistics (Okui and Yanagi 2020, section 3.3).

A summary of statistics from T periods has the bias :math:`B_1 / T + B_2 / T^{3/2} + \dots`. With
:math:`\bar\theta_m` the mean estimate over m subpanels, the two corrections are

.. math::

    \hat\theta^H = 2 \hat\theta - \bar\theta_2, \qquad
    \hat\theta^T = 3.536 \hat\theta - 4.072 \bar\theta_2 + 1.536 \bar\theta_3

The paper names the second in its Remark 3 without giving the weights, which `cut` derives.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg.groups import Groups

#: For each correction, the numbers of subpanels that it cuts, and the powers of 1/T it cancels.
CORRECTIONS = {"jackknife": ((2,), (1.0,)), "third-order": ((2, 3), (1.0, 1.5))}


class Subpanels(NamedTuple):
    """The units' statistics in each subpanel, with the whole series first.

    Attributes
    ----------
    values : (n_subpanels, ..., n_units) array
    weights : (n_subpanels,) array
        What the correction multiplies each subpanel's estimate by. They sum to one.
    """

    values: Floats
    weights: Floats

    @classmethod
    def uncorrected(cls, values: Floats) -> "Subpanels":
        """Take the whole series' statistics alone."""
        return cls(values[None], np.ones(1))


def cut(units: Groups, method: str, statistics: Callable[[Groups], Floats]) -> Subpanels:
    r"""Compute `statistics` on a correction's subpanels. No unit may be shorter than its cuts.

    Cutting in m multiplies the term :math:`B / T^a` by :math:`m^a`. So the weights solve
    :math:`\sum_m w_m = 1`, and :math:`\sum_m w_m m^a = 0` for each power a.
    """
    counts, powers = CORRECTIONS[method]
    system = np.power(np.array([1.0, *counts]), np.array([0.0, *powers])[:, None])
    whole_weight, *count_weights = np.linalg.solve(system, np.eye(len(system))[0])
    values = [statistics(units)]
    weights = [whole_weight]
    for count, weight in zip(counts, count_weights, strict=True):
        tables = [statistics(pieces) for pieces in _ways_to_cut(units, count)]
        subpanels = [table[..., j::count] for table in tables for j in range(count)]
        values += subpanels
        weights += [weight / len(subpanels)] * len(subpanels)
    return Subpanels(np.array(values), np.array(weights))


def _ways_to_cut(units: Groups, count: int) -> Iterator[Groups]:
    """Yield each way to cut every unit into `count` runs. Longer runs take each place in turn."""
    length, left_over = np.divmod(units.sizes[:, None], count)
    for first_long in range(count if left_over.any() else 1):
        is_long = (np.arange(count) - first_long) % count < left_over
        yield Groups((length + is_long).ravel())
