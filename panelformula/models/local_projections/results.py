"""The results of `local_projections`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._errors import DataError, EstimationError, OptionError, UnknownHorizonError
from panelformula._options import check_flag, check_share
from panelformula.base.diagnostics import (
    Diagnostic,
    Remedy,
    to_report,
)
from panelformula.base.results import Description, Facts, Results
from panelformula.data.accounting import sample_facts
from panelformula.inference import hypotheses
from panelformula.inference.estimates import Estimates
from panelformula.models.local_projections import bands
from panelformula.models.local_projections.predictive import PredictivePaths
from panelformula.models.quantreg.forecasting.predictive import Predictive
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.postestimation import path_plots
from panelformula.models.quantreg.results import QuantileProcessResults, QuantileResults
from panelformula.models.quantreg.summary import describe_correction, quantile_fact
from panelformula.report.numbers import listed
from panelformula.report.summary import Summary
from panelformula.report.tables import UNCORRECTED_MARK, Column, coefficient_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@contextmanager
def naming_horizon(horizon: int) -> Iterator[None]:
    """Say at which horizon the data fell short."""
    try:
        yield
    except (DataError, EstimationError) as error:
        raise type(error)(f"At horizon {horizon}: {error}") from error


class LocalProjectionResults(Results):
    """Responses by horizon, from ``local_projections(...).fit(q)``.

    ``res[h]`` is one horizon's results, with every member of `quantreg`'s.
    """

    def __init__(self, model: Any, fits: Mapping[int, LabelledFit], several: bool) -> None:
        self._model = model
        self._fits = fits
        self._several = several

    @property
    def _estimates(self) -> Estimates:
        raise OptionError(
            "Each horizon is a regression of its own, so covariances and tests are those of one "
            "horizon. Choose it first, as in res[4].wald_test(...)."
        )

    @property
    def _description(self) -> Description:
        return self._first.describe()._replace(
            title="Quantile local projections",
            formula=self._model.formula,
            outcome=self._model.endog_names,
        )

    @property
    def _first(self) -> LabelledFit:
        return next(iter(self._fits.values()))

    @property
    def _selected(self) -> range:
        return range(len(self._first.core.plan.quantiles))

    def __getitem__(self, horizon: int) -> Any:
        if not isinstance(horizon, Real) or horizon not in self._fits:
            raise UnknownHorizonError(
                f"Horizon {horizon!r} was not fitted. The horizons are {listed(self._fits, 12)}. "
                "For one quantile, write res[h][q]."
            )
        kind = QuantileProcessResults if self._several else QuantileResults
        return kind(self._fits[horizon], self._selected)

    def __iter__(self) -> Iterator[Any]:
        return (self[horizon] for horizon in self._fits)

    def __contains__(self, horizon: object) -> bool:
        return horizon in self.horizons

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def horizons(self) -> list[int]:
        """The horizons, in rising order."""
        return list(self._fits)

    @property
    def q(self) -> float | list[float]:
        """The quantile, or the list of them."""
        return next(iter(self)).q

    @property
    def correction(self) -> str | None:
        """The bias correction in these results, if any."""
        return self._first.core.correction

    @property
    def cov_type(self) -> str:
        """How the standard errors were made, as ``cov_type=`` names it."""
        return self._first.core.plan.covariance.name

    @property
    def nobs(self) -> pd.Series:
        """The number of observations at each horizon."""
        return pd.Series({h: self[h].nobs for h in self._fits}).rename_axis("horizon")

    def _gather(self, member: str) -> pd.DataFrame:
        values = {horizon: getattr(self[horizon], member) for horizon in self._fits}
        return pd.concat(values, axis=1, names=["horizon", "q"][: 1 + self._several])

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, terms by horizon; with a list of quantiles, by horizon and quantile."""
        return self._gather("params")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, laid out as `params`."""
        return self._gather("bse")

    @property
    def tvalues(self) -> pd.DataFrame:
        """The coefficients over their standard errors, laid out as `params`."""
        return self._gather("tvalues")

    @property
    def pvalues(self) -> pd.DataFrame:
        """The p-values, laid out as `params`."""
        return self._gather("pvalues")

    @cached_property
    def _diagnostics(self) -> list[Diagnostic]:
        """Each horizon's caveats and notes, once each, naming the horizons if not all have them."""
        alike: dict[str, tuple[Diagnostic, list[int]]] = {}
        for horizon in self._fits:
            for diagnostic in to_report(self[horizon]._diagnostics):
                # The advice to correct is given once below, and not with each horizon's length.
                if diagnostic.code != "uncorrected":
                    alike.setdefault(diagnostic.text, (diagnostic, []))[1].append(horizon)
        reported = []
        for diagnostic, where in alike.values():
            if len(where) < len(self):
                noun = "Horizons" if len(where) > 1 else "Horizon"
                message = f"{noun} {listed(where, 12)}: {diagnostic.message}"
                diagnostic = replace(diagnostic, message=message)
            reported.append(diagnostic)
        if not self.correction and self._first.core.estimator.has_unit_parameters:
            note = Diagnostic.note(
                "uncorrected",
                "The fixed effects bring a Nickell bias that grows with the horizon.",
                remedies=(Remedy("use .bias_corrected()"),),
            )
            reported.append(note)
        return reported

    def diagnostics(self, *, notes: bool = False) -> pd.DataFrame:
        """Return every horizon's checks, with a ``horizon`` column.

        Parameters
        ----------
        notes : bool
            Add a row for each horizon's notes, with "note" as its ``check``.

        Returns
        -------
        pandas.DataFrame
        """
        tables = {horizon: self[horizon].diagnostics(notes=notes) for horizon in self._fits}
        return pd.concat(tables, names=["horizon"]).reset_index(0).reset_index(drop=True)

    def bias_corrected(self, method: str = "auto") -> "LocalProjectionResults":
        """Remove the incidental-parameter bias, and the Nickell bias that grows with the horizon.

        Parameters
        ----------
        method : {"auto", "jackknife", "simulation", "analytical"}
            "auto" is the simulation, which here also models how later regressors respond to the
            error. With factors, or an estimator that has no simulation, it is the jackknife. The
            analytical correction can miss the bias that grows with the horizon, and draws a caveat.

        Returns
        -------
        LocalProjectionResults
        """
        fits = {}
        for horizon, fit in self._fits.items():
            with naming_horizon(horizon):
                fits[horizon] = fit.corrected(method)
        return LocalProjectionResults(self._model, fits, self._several)._announced(self)

    def tidy(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Return a row for each quantile, horizon and term.

        Parameters
        ----------
        alpha : float
            One less the intervals' level.
        uniform : bool
            Widen the intervals of each term and quantile to hold at all the horizons together.

        Returns
        -------
        pandas.DataFrame
            The columns of `quantreg`'s ``tidy()``, and ``horizon``.
        """
        alpha = check_share("alpha", alpha)
        tables = []
        levels: dict[str, float] = {}
        for k in self._selected:
            if check_flag("uniform", uniform):
                joint = bands.covariances(list(self._fits.values()), k)
                levels = {term: hypotheses.uniform_alpha(cov, alpha) for term, cov in joint.items()}
            for horizon, fit in self._fits.items():
                by_term = np.array([levels.get(term, alpha) for term in fit.terms])
                tables.append(fit.estimates(range(k, k + 1)).tidy(by_term))
                tables[-1].insert(1, "horizon", horizon)
        return pd.concat(tables, ignore_index=True)

    def conf_int(
        self, alpha: float = 0.05, uniform: bool = False, *, method: str = "t"
    ) -> pd.DataFrame:
        """Return the intervals of `tidy` in columns 0 and 1, by horizon, any quantile, and term."""
        if method != "t":
            if uniform:
                raise OptionError('Uniform bands across horizons need method="t".')
            tables = {
                horizon: self[horizon].conf_int(alpha, method=method) for horizon in self._fits
            }
            return pd.concat(tables, names=["horizon"])
        table = self.tidy(alpha, uniform).sort_values("horizon", kind="stable")
        table = table.set_index(["horizon", "q", "term"] if self._several else ["horizon", "term"])
        return table[["conf_low", "conf_high"]].set_axis([0, 1], axis=1)

    def predictive(self, data: Any = None) -> PredictivePaths:
        """Turn each row's predicted quantiles into a whole distribution at every horizon.

        Parameters
        ----------
        data : table, optional
            New rows of known units, with any earlier rows that their lags need. By default, the
            rows that were fitted.

        Returns
        -------
        PredictivePaths
            ``forecast[h]`` is one horizon's, as from ``res[h].predictive(data)``. Its own
            ``quantile(p)``, ``cdf(y)``, ``pdf(y)`` and ``shortfall(p)`` have a column a horizon,
            and ``plot()`` draws a fan chart across the horizons.
        """
        by_horizon = {
            horizon: Predictive(fit, self._selected, data, self[horizon]._diagnostics)
            for horizon, fit in self._fits.items()
        }
        return PredictivePaths(by_horizon, self._outcome(), self._diagnostics)._announced(self)

    def _outcome(self) -> str:
        y = self._model.endog_names
        return f"lead({y}, h) - lag({y})" if self._model.cumulative else f"lead({y}, h)"

    def summary(self, alpha: float = 0.05, *, terms: Any = None) -> Summary:
        """Return the responses to `terms`, by default all, with how they were made."""
        tidy = self.tidy(alpha)
        tidy = tidy if terms is None else self._only(tidy, terms)
        uncorrected = {term for fit in self._fits.values() for term in fit.uncorrected_terms}
        tidy = tidy.replace({"term": {term: term + UNCORRECTED_MARK for term in uncorrected}})
        tables = []
        for q, rows in tidy.groupby("q"):
            title = f"q = {q:g}" if self._several else ""
            tables.append(coefficient_table(rows, alpha, within="horizon", title=title))
        return self._summary_of(tables)

    def _facts(self) -> Facts:
        fit = self._first
        first = self.horizons[0]
        last = self.horizons[-1]
        sample = dict(sample_facts(fit.design, fit.dropped))["Sample"] + f" at h = {first}"
        if last > first:
            sample += f"; {self[last].nobs:,} at h = {last}"
        facts = [
            ("Formula", self._model.formula),
            ("Outcome", self._outcome()),
            quantile_fact(fit.core.plan.quantiles),
            ("Estimator", fit.core.estimator.title),
        ]
        if fit.correctable or fit.core.choice:
            facts.append(("Correction", describe_correction(fit)))
        covariance = f"{fit.core.plan.covariance.describe()}, at h = {first}"
        return [*facts, ("Sample", sample), ("Covariance", covariance)]

    def _only(self, tidy: pd.DataFrame, terms: Any) -> pd.DataFrame:
        return pd.concat([tidy[tidy["term"] == term] for term in self._first.choose_terms(terms)])

    def plot(
        self,
        term: Any = None,
        *,
        alpha: float = 0.05,
        uniform: bool = False,
        ols: bool = False,
        ax: Any = None,
        caveats: bool = True,
    ) -> "Figure":
        """Plot the responses by horizon, a line a quantile.

        Parameters
        ----------
        term : str or list of str, optional
            By default, a panel for each term but the intercept.
        alpha, uniform
            The bands, as in `tidy`.
        ols : bool
            Draw the response of the mean, by least squares with no bias correction.
        ax : Axes or array of Axes, optional
            Where to draw, one a term.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.

        Returns
        -------
        matplotlib.figure.Figure
        """
        tidy = self._only(self.tidy(alpha, uniform), term)
        kind = "Cumulative response" if self._model.cumulative else "Response"
        caption = [f"{kind} of {self._model.endog_names}"]
        if self.correction:
            caption.append("(bias-corrected)")
        means = None
        if ols:
            slopes = {horizon: self[horizon]._mean_slopes() for horizon in self._fits}
            mark = UNCORRECTED_MARK if self.correction else ""
            means = pd.DataFrame(slopes).rename_axis(f"{slopes[self.horizons[0]].name}{mark}")
        band = f"{100 - 100 * alpha:g}% {'uniform' if uniform else 'pointwise'} bands"
        figure = path_plots.responses(tidy, means, caption, band, ax)
        return self._with_caveats(figure, caveats, ax)

    def _table_columns(self, alpha: float) -> list[Column]:
        """Return a column for each horizon and quantile, for `etable`."""
        return [
            column._replace(header=(self._model.endog_names, f"h = {h}, {column.header[1]}"))
            for h in self._fits
            for column in self[h]._table_columns(alpha)
        ]

    def __repr__(self) -> str:
        corrected = f", {self.correction}-corrected" if self.correction else ""
        return (
            f"<{type(self).__name__}: {self._model.formula}; q = "
            f"{listed(self._first.core.plan.quantiles)}; h = {listed(self._fits)}{corrected}>"
        )
