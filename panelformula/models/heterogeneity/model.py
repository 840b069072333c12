"""Heterogeneous dynamics: `heterogeneity` and the model that it returns."""

from typing import Any

import numpy as np

from panelformula._errors import DataError, OptionError
from panelformula._options import check_count, reject_unknown
from panelformula.base.model import Model
from panelformula.data.accounting import drop_columns
from panelformula.data.design import Design
from panelformula.formula.namespace import capture
from panelformula.formula.source import Source
from panelformula.linalg.groups import constant_within
from panelformula.models.heterogeneity import statistics
from panelformula.models.heterogeneity.fit import DynamicsFit
from panelformula.models.heterogeneity.jackknife import Subpanels
from panelformula.models.heterogeneity.results import HeterogeneityResults

# A year of trading days. Every two lags have a correlation, so this gives 32,630 moments.
_MAX_LAGS = 250


def heterogeneity(
    formula: str,
    data: Any,
    *,
    unit: str | None = None,
    time: str | None = None,
    step: float | str | None = None,
    by: str | None = None,
    subset: Any = None,
    missing: str = "drop",
    **unknown: Any,
) -> "HeterogeneityModel":
    """Set up a study of how units differ in their level, volatility and persistence.

    The method is that of Okui and Yanagi (2020).

    Parameters
    ----------
    formula : str
        ``"y ~ 1 | id"``. With ``"y ~ x | id + year"`` the regressors and the period effects are
        removed first, by within least squares.
    data, unit, time, step, subset, missing
        As in `quantreg`. The unit has a fixed effect even if only `unit` names it.
    by : str, optional
        A column that sorts the units into groups to compare, of which there may be 100,000.

    Returns
    -------
    HeterogeneityModel

    Notes
    -----
    Each unit's series is taken to be stationary, with a mean, variance and autocorrelations of its
    own. They are estimated unit by unit, and then described across units: by their moments, their
    density and their distribution function.

    With T observations for each unit, those descriptions have an incidental-parameter bias of order
    1/T, which ``bias_corrected()`` removes by the half-panel jackknife. Trends, unit roots and
    short series of many units defeat it; the results' ``caveats`` and ``diagnostics()`` report
    them. Standard errors take the units to be independent, so add period effects if they share
    shocks.

    References
    ----------
    Okui, R. and Yanagi, T. (2020). Kernel estimation for panel data with heterogeneous dynamics.
    *The Econometrics Journal* 23, 156-175.

    Examples
    --------
    The units' true autocorrelations average 0.2 here.

    >>> import panelformula as pfm
    >>> data = pfm.simulate.okui_yanagi(n_units=500, n_periods=48, seed=0)
    >>> result = pfm.heterogeneity("y ~ 1 | id", data).fit(lags=1)
    >>> print(f"{result.params['mean(acor1)']:.2f}")
    0.17
    >>> corrected = result.bias_corrected()
    >>> print(f"{corrected.params['mean(acor1)']:.2f}")
    0.21
    >>> corrected.caveats
    ()
    """
    reject_unknown(heterogeneity, unknown)
    if by is not None and not isinstance(by, str):
        raise OptionError(f"by must be the name of one column; got {type(by).__name__}.")
    namespace = capture(formula, subset)
    source = Source(
        formula,
        data,
        namespace,
        unit=unit,
        absorb_unit=True,
        pairs_periods=True,
        time=time,
        step=step,
        subset=subset,
        missing=missing,
    )
    source.require_unit("heterogeneity()")
    source.refuse_instruments("heterogeneity()", "the models of quantreg()")
    return HeterogeneityModel(source, by)


class HeterogeneityModel(Model):
    """A model of heterogeneous dynamics bound to its data, from `heterogeneity`."""

    def __init__(self, source: Source, by: str | None) -> None:
        super().__init__(source)
        self._by = [] if by is None else [by]
        self._design = self._build(2)

    def _build(self, min_rows: int) -> Design:
        design = self._source.build(self._by, min_rows)
        self._source.require_time(design, "heterogeneity()")
        unit = design.effects[0]
        for grouping in design.groups:
            if not constant_within(unit.codes, grouping.codes):
                raise DataError(
                    f"by= sorts whole units, but {grouping.name!r} changes within some "
                    f"{unit.name}. Use a column that is fixed within units."
                )
        return design

    def fit(self, lags: int = 1, **unknown: Any) -> HeterogeneityResults:
        """Compute each unit's statistics.

        Parameters
        ----------
        lags : int
            The longest lag of the autocovariances. A unit needs ``lags + 2`` observations.
            At most 250.

        Returns
        -------
        HeterogeneityResults
        """
        reject_unknown(self.fit, unknown)
        lags = check_count("lags", lags, maximum=_MAX_LAGS)
        design = self._design
        if np.bincount(design.effects[0].codes).min() < lags + 2:
            design = self._build(lags + 2)
        sample = design.panel_data()
        assert sample.units is not None and sample.positions is not None
        first = statistics.net_outcome(sample)
        values = statistics.unit_statistics(first.y, sample.units, sample.positions, lags)
        short = self._source.n_units - sample.units.count
        fit = DynamicsFit(
            model=self,
            design=design,
            first=first,
            lags=lags,
            members=np.arange(sample.units.count),
            subpanels=Subpanels.uncorrected(values),
            dropped=drop_columns(
                design.dropped, design.terms, first.basis.kept, first.basis.absorbed
            ),
            lost_units={f"too short (under {lags + 2} rows)": short} if short else {},
            lagged=tuple(self._source.lagged_outcomes(design)),
        )
        fit = fit.without(statistics.constant_units(sample, values), "constant")
        gaps = np.isnan(fit.subpanels.values[0]).any(axis=0)
        fit = fit.without(gaps, "without a pair of rows at some lag")
        return HeterogeneityResults(fit)._announced()
