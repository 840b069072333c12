"""The members of results that have one estimate a term."""

import pandas as pd

from panelformula.inference.coefficients import Coefficients


class TermMembers:
    """The columns of the table of coefficients, for one quantile and for least squares."""

    __slots__ = ()

    @property
    def _table(self) -> Coefficients:
        raise NotImplementedError

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        table = self._table
        return table.series(table.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        table = self._table
        return table.series(table.errors)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        table = self._table
        return table.series(table.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the hypotheses that each coefficient is zero."""
        table = self._table
        return table.series(table.pvalues)
