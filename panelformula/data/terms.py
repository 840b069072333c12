"""What each column of a design is made of, so that nobody has to parse its printed name."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import pandas as pd

from panelformula._typing import Floats


@dataclass(frozen=True, eq=False)
class TermFactor:
    r"""One factor of a column of the design. ``C(k)[T.2]:lag(x)`` is the product of two.

    With :math:`L` the lag operator, a numeric factor is :math:`\sum_j w_j L^j e`, where :math:`e`
    is `expression` and `lags` maps each :math:`j` to :math:`w_j`.

    ====================  ====================  =================
    factor                `expression`          `lags`
    ====================  ====================  =================
    ``lead(x, k=2)``      ``x``                 ``{-2: 1}``
    ``np.log(lag(x))``    ``log(x)``            ``{1: 1}``
    ``diff(log(x))``      ``log(x)``            ``{0: 1, 1: -1}``
    ``I(x - lag(x))``     ``x``                 ``{0: 1, 1: -1}``
    ``log(x / lag(x))``   ``log(x / lag(x))``   ``{0: 1}``
    ``C(k, Sum)``         ``k``                 ``{0: 1}``
    ====================  ====================  =================

    Attributes
    ----------
    name
        The variable as the formula writes it.
    expression
        The variable without its shifts in time, in one spelling for all ways to write it.
    label
        The same in the formula's own spelling, for printing.
    lags
        The weight on each lag of `expression`. A lead is a negative lag.
    reads
        The lags at which each column of the data is read. A variable of the caller's that has one
        value an observation counts as a column.
    key
        Which column this is of a variable that has several, such as a spline. Otherwise None.
    levels
        All the categories in the sample, in order, or None for a numeric variable.
    position
        For a dummy, the place of its category among `levels`. Otherwise None.
    contrast
        For categories that are coded otherwise than by dummies, the value at each of `levels`.
    reference, reference_is_named
        The category against which dummies are measured, and whether ``Treatment()`` names it.
    omits_reference
        Whether the term codes the variable with one column fewer than it has categories.
    """

    name: str
    expression: str
    label: str
    lags: Mapping[int, float]
    reads: Mapping[str, frozenset[int]]
    key: Hashable = None
    levels: pd.Index | None = field(default=None, repr=False)
    position: int | None = None
    contrast: Floats | None = field(default=None, repr=False)
    reference: Any = None
    reference_is_named: bool = False
    omits_reference: bool = False

    @property
    def level(self) -> Any:
        """The category that a dummy marks, or None."""
        if self.levels is None or self.position is None:
            return None
        return self.levels[self.position : self.position + 1].tolist()[0]

    @property
    def suffix(self) -> str:
        """What follows `name` in the column's name: its category or spline column, if any."""
        if self.position is not None:
            return f"[T.{self.level}]" if self.omits_reference else f"[{self.level}]"
        return "" if self.key is None else f"[{self.key}]"

    @property
    def is_shifted(self) -> bool:
        """Whether the factor reads any period but the observation's own."""
        return any(lags != {0} for lags in self.reads.values())


# The factors whose product is each column, by the column's name. The intercept has none.
Structure: TypeAlias = Mapping[str, tuple[TermFactor, ...]]


def columns_read(factors: Sequence[TermFactor], lag: int | None = None) -> set[str]:
    """Return the columns of the data that these factors read, at one `lag` or at any."""
    return {
        column
        for factor in factors
        for column, lags in factor.reads.items()
        if lag is None or lag in lags
    }


def built_from(structure: Structure, terms: Sequence[str], sources: Sequence[str]) -> list[str]:
    """Return those `terms` with a factor that reads all the columns of one of the `sources`."""
    needed = [columns for name in sources if (columns := columns_read(structure[name]))]

    def holds_a_source(factor: TermFactor) -> bool:
        return any(columns <= set(factor.reads) for columns in needed)

    return [term for term in terms if any(map(holds_a_source, structure.get(term, ())))]
