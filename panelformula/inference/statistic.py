"""Estimates that travel with their influence."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats


class Statistic(NamedTuple):
    """A vector with one value a coefficient, and each row's influence on it."""

    value: Floats
    rows: Floats

    @classmethod
    def from_terms(cls, terms: Floats, weights: Floats) -> "Statistic":
        """Build the statistic that is a sum of one term a row."""
        value = terms.sum(axis=1)
        return cls(value, terms - np.outer(value, weights / weights.sum()))


class Measure(NamedTuple):
    """K vectors of p coefficients from one sample, with what their errors are made of.

    `sums`, (K, p, cells), are the influences summed by cell. `excess` is how far each cell's share
    of the density estimate exceeds its share of the rows. `offsets`, (K, p, p), are added to a
    plug-in covariance. `shares`, (cells,), are the shares of the rows, zero outside this sample.
    """

    params: Floats
    sums: Floats
    excess: Floats
    offsets: Floats
    shares: Floats | float = 0.0


class Combination(NamedTuple):
    """A weighted sum of measures, the full sample's first. `weights` are (measures, p)."""

    measures: Sequence[Measure]
    weights: Floats

    @classmethod
    def of(cls, measure: Measure) -> "Combination":
        """Return one measure as it is."""
        return cls([measure], np.ones((1, measure.params.shape[1])))

    def total(self, field: str) -> Floats:
        """Add up a field of shape (K, p, ...), each measure's under its own p weights."""
        values = [getattr(each, field) for each in self.measures]
        if len(values) == 1:
            return values[0]
        shape = (-1,) + (1,) * (values[0].ndim - 2)
        pairs = zip(self.weights, values, strict=True)
        return reduce(np.add, (weight.reshape(shape) * value for weight, value in pairs))
