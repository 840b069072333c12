"""Discrete distributions, held for many bootstrap draws at once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from panelformula._typing import Bools, Floats, Ints

#: Ranks land exactly on the steps of another distribution function, as 2/6 does on 1/3, and
#: rounding error must not push them to the next value.
TOLERANCE = 1e-10


class Distribution:
    """A distribution on finitely many values, with a row for each draw.

    Parameters
    ----------
    values : (m,) or (n_draws, m) array
        In rising order, with repeats allowed. Draws that only reweight a sample share its values.
    masses : (n_draws, m) array
        The weight at each value. It need not sum to one.
    """

    def __init__(self, values: Floats, masses: Floats) -> None:
        self.values = values
        self.masses = masses

    @classmethod
    def sorting(cls, values: Floats, masses: Floats) -> "Distribution":
        """Take values in any order."""
        order = np.argsort(values)
        if values.ndim == 1:
            return cls(values[order], masses.take(order, axis=1))
        order += values.shape[1] * np.arange(len(values))[:, None]
        return cls(values.take(order), masses.take(order))

    @cached_property
    def total(self) -> Floats:
        """The sum of the masses, (n_draws, 1)."""
        return self.masses.sum(axis=1, keepdims=True)

    @cached_property
    def steps(self) -> Floats:
        """Zero, and then the share of the mass up to each value, (n_draws, m + 1)."""
        steps = np.zeros((len(self.masses), self.masses.shape[1] + 1))
        np.cumsum(self.masses, axis=1, out=steps[:, 1:])
        steps /= steps[:, -1:].copy()
        return steps

    def mean(self) -> Floats:
        """Return the mean, (n_draws,)."""
        values = np.broadcast_to(self.values, self.masses.shape)
        return np.einsum("dm,dm->d", values, self.masses) / self.total[:, 0]

    def cdf(self, y: Floats) -> Floats:
        """Return F(y), the share at or below each y, (n_draws, k). The values must be shared."""
        return self.steps.take(self.values.searchsorted(y, side="right"), axis=1)

    def share_below(self, y: Floats) -> Floats:
        """Return F(y-), the share strictly below each y, (n_draws, k)."""
        return self.steps.take(self.values.searchsorted(y, side="left"), axis=1)

    def count(self, y: Floats) -> Ints:
        """Return how often each y occurs among the shared values."""
        return self.values.searchsorted(y, side="right") - self.values.searchsorted(y, side="left")

    def quantile(self, ranks: Floats) -> Floats:
        r"""Return the quantiles, (n_draws, k), at ranks of shape (k,) or (n_draws, k).

        .. math:: Q(u) = \min \{ y : F(y) \ge u \}

        Nothing is interpolated, and Q(0) is the smallest value.
        """
        places = self.locate(ranks)
        if self.values.ndim == 1:
            return self.values[places]
        return np.take_along_axis(self.values, places, axis=1)

    def locate(self, ranks: Floats) -> Ints:
        """Return the places of `quantile`'s values."""
        n_draws, n_steps = self.steps.shape
        places = stack(self.steps, n_draws).searchsorted(stack(ranks - TOLERANCE, n_draws))
        places = places.reshape(n_draws, -1)
        places -= n_steps * np.arange(n_draws)[:, None] + 1
        return np.maximum(places, 0, out=places)

    def part(self, chosen: Bools) -> "Distribution":
        """Keep some of the shared values, with their masses."""
        return Distribution(self.values[chosen], self.masses.compress(chosen, axis=1))

    def scaled_to(self, total: Floats) -> "Distribution":
        """Return the same distribution with this total mass, (n_draws, 1)."""
        return Distribution(self.values, self.masses * (total / self.total))


def stack(ranks: Floats, n_draws: int) -> Floats:
    """Lay the draws' ranks end to end, each raised above the last, so one search serves all."""
    return (ranks + 2.0 * np.arange(n_draws)[:, None]).ravel()


def mix(parts: Sequence[Distribution]) -> Distribution:
    r"""Return the mixture in which each part counts by its total mass.

    .. math:: F = \sum_c n_c F_c \Big/ \sum_c n_c
    """
    if len(parts) == 1:
        return parts[0]
    values = [part.values for part in parts]
    if any(part.values.ndim == 2 for part in parts):
        values = [np.broadcast_to(part.values, part.masses.shape) for part in parts]
    masses = np.concatenate([part.masses for part in parts], axis=1)
    return Distribution.sorting(np.concatenate(values, axis=-1), masses)
