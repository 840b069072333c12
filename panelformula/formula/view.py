"""The rows on which an expression is evaluated, under the caller's own index."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import FormulaError
from panelformula._typing import Ints


@dataclass(frozen=True)
class View:
    """All the rows of a table with this `whole` index, or the chosen `rows` in that order."""

    whole: pd.Index
    rows: Ints | None = None

    @cached_property
    def index(self) -> pd.Index:
        """The labels of the rows."""
        return self.whole if self.rows is None else self.whole[self.rows]

    def show(self, values: Any) -> Any:
        """Return these rows of a Series or frame that has one value for each of the table's."""
        return (values if self.rows is None else values.iloc[self.rows]).set_axis(self.index)

    def is_renumbered(self, result: Any) -> bool:
        """Say whether a result has a value a row, under the labels 0, 1, 2 and not the rows'."""
        return (
            isinstance(result, pd.Series | pd.DataFrame)
            and len(result) == len(self.index)
            and not result.index.equals(self.index)
            and result.index.equals(pd.RangeIndex(len(result)))
        )

    @cached_property
    def sorted(self) -> "View | None":
        """If the labels are 0, 1, 2 shuffled, the view that has them in order."""
        if self.index.dtype.kind not in "iu" or len(self.index) < len(self.whole):
            return None
        order = self.whole.argsort()
        in_order = self.whole[order].equals(pd.RangeIndex(len(order)))
        return View(self.whole, order) if in_order else None

    def collect(self, result: Any, text: str) -> pd.Series | pd.DataFrame:
        """Return a result as a Series or a frame of floats, with one value a row in their order."""
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, np.ma.MaskedArray):
            result = np.ma.filled(result.astype(float), np.nan)
        labelled = isinstance(result, pd.Series | pd.DataFrame)
        if isinstance(result, dict) or np.ndim(result) == 2:
            result = pd.DataFrame(result).astype(float)
        elif np.ndim(result) == 1:
            result = pd.Series(result, name=text, copy=False)
        if np.ndim(result) in (1, 2) and labelled and not result.index.equals(self.index):
            ours, theirs = self.index, result.index
            if theirs.is_unique and (ours.isin(theirs).all() or theirs.isin(ours).all()):
                result = result.reindex(self.index)
            elif len(result) == len(self.index) and not self.is_renumbered(result):
                raise FormulaError(
                    f"{text!r} in the formula gives a Series whose index does not match the "
                    "data's. Keep the index, or return an array to match by position."
                )
        if np.ndim(result) not in (1, 2) or len(result) != len(self.index):
            raise FormulaError(
                f"{text!r} in the formula does not give one value for each of the "
                f"{len(self.index):,} rows. Compute it as a column first. For another period's "
                "value, use lag(), lead() or diff()."
            )
        return result.set_axis(pd.RangeIndex(len(result)))
