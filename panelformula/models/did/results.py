"""The results of `did`."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from panelformula._errors import InferenceWarning, OptionError, warn
from panelformula._options import check_choice, check_flag, check_share, check_uncorrected
from panelformula._typing import Floats
from panelformula.base.diagnostics import Diagnostic, caveats_among
from panelformula.base.results import Description, Facts, Results
from panelformula.data.accounting import copy_of, describe_counts, left_out
from panelformula.data.design import Dropped
from panelformula.inference import hypotheses
from panelformula.inference.estimates import Estimates
from panelformula.inference.joint_tests import JointTest
from panelformula.models.did import plots
from panelformula.models.did.checks import diagnose
from panelformula.models.did.effects import band_statistics
from panelformula.models.did.fit import DidFit, fit_effects, spelt
from panelformula.report.numbers import Number, counted, listed, number
from panelformula.report.record import Table
from panelformula.report.tables import Column, coefficient_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = {"cic": "changes in changes", "qdid": "quantile DiD", "copula": "copula DiD"}
_CONTROLS = {"not-yet": "not yet treated", "never": "never treated"}
_LEVELS = {"overall": "", "event": " by event time", "cohort": " by cohort", "cell": " by cell"}


class _Effects(Estimates):
    """Estimates whose uniform band comes from the draws, and holds over all the terms too."""

    def levels(self, alpha: float, uniform: bool) -> Floats:
        """Return each term's pointwise ``alpha``. A band widens all intervals by one factor."""
        pointwise = super().levels(alpha, uniform=False)
        if not check_flag("uniform", uniform) or np.count_nonzero(self.errors > 0) < 2:
            return pointwise
        assert self.draws is not None
        widest = np.quantile(band_statistics(self.draws, self.errors), 1 - pointwise[0])
        factor = max(widest / hypotheses.critical_values(pointwise[0], np.inf), 1.0)
        df = self.df[0]
        return hypotheses.p_values(factor * hypotheses.critical_values(pointwise, df), df)

    def bounds(self, levels: Floats, method: str = "t") -> Floats:
        """Return the confidence limits, which are NaN where there is no standard error."""
        assert self.draws is not None
        limits = Estimates.bounds(replace(self, draws=np.nan_to_num(self.draws)), levels, method)
        return np.where(np.isnan(self.errors), np.nan, limits)


class DidResults(Results):
    """Quantile and mean effects on the treated, from `did`.

    `params`, the intervals and the tests are about the quantile effects. `att` is the mean effect,
    which `tidy`, `summary` and `etable` show beside them. With ``uniform=True``, the intervals hold
    together at all the quantiles and terms.
    """

    def __init__(self, fit: DidFit, level: str, several: bool) -> None:
        self._fit = fit
        self._level = level
        self._several = several
        self._places = fit.places(level)
        self._pools = [fit.effects.pools[j] for j in self._places]

    def _from_draws(self, rows: slice, terms: list[str], **fields: Any) -> Estimates:
        fit = self._fit
        values = fit.values[rows, self._places]
        draws = fit.draws[:, rows, self._places]
        errors = fit.errors[rows, self._places]
        df = np.broadcast_to(fit.df[self._places], values.shape)
        joint_df = df[errors > 0].min(initial=fit.study.n_clusters - 1.0)
        corrected = fit.effects.method.interpolates
        estimates = _Effects.from_draws(terms, values, draws, corrected=corrected, **fields)
        return replace(estimates, errors=errors, df=df, joint_df=joint_df)

    @cached_property
    def _estimates(self) -> Estimates:
        terms = [self._fit.name(pool) for pool in self._pools]
        labels = self._fit.effects.quantiles.tolist()
        return self._from_draws(slice(-1), terms, axis="q", labels=labels, several=self._several)

    @cached_property
    def _mean_estimates(self) -> Estimates:
        terms = ["ATT"] if self._level == "overall" else list(self._estimates.terms)
        return self._from_draws(slice(-1, None), terms)

    @cached_property
    def _diagnostics(self) -> list[Diagnostic]:
        return diagnose(self._fit, self._level)

    @property
    def _description(self) -> Description:
        study = self._fit.study
        method = self._fit.effects.method
        return Description(
            title=f"Distributional difference in differences{_LEVELS[self._level]}",
            formula=study.formula,
            outcome=study.outcome,
            estimator=_METHODS[method.name],
            standard_errors=f"bootstrap by {study.cluster or 'observation'}",
            n_observations=study.n_observations,
            n_units=study.n_units,
            correctable=method.name == "cic" and not study.covariates,
        )

    @property
    def q(self) -> Any:
        """The quantile, or a tuple of them if a list was fitted."""
        quantiles = tuple(self._estimates.labels)
        return quantiles if self._several else quantiles[0]

    @property
    def att(self) -> Any:
        """The mean effect on the treated: a number, or after `aggregate` a Series by term."""
        return self._labelled_means(self._mean_estimates.values)

    @property
    def att_bse(self) -> Any:
        """The standard error of `att`."""
        return self._labelled_means(self._mean_estimates.errors)

    def _labelled_means(self, values: Floats) -> Any:
        return values.item() if self._level == "overall" else self._mean_estimates.labelled(values)

    @property
    def correction(self) -> str | None:
        """The bias correction in these results, if any."""
        return "interpolation" if self._fit.effects.method.interpolates else None

    @property
    def dropped(self) -> Dropped:
        """The observations that were left out, counted by reason."""
        return copy_of(self._fit.study.dropped)

    @property
    def dropped_cells(self) -> pd.DataFrame:
        """The ``cohort``, ``period`` and ``reason`` of each cell that could not be estimated."""
        study = self._fit.study
        rows = [
            (study.cohorts[cell.cohort], study.periods[cell.period], reason)
            for cell, reason in study.left_out.items()
        ]
        return pd.DataFrame(rows, columns=["cohort", "period", "reason"])

    def aggregate(self, by: str = "event") -> "DidResults":
        """Return the effects by event time, by cohort or by cell, from the same bootstrap draws.

        Parameters
        ----------
        by : {"event", "cohort", "cell", "overall"}
            The terms are then ``event[0]``, ``cohort[2004]``, ``cell[2004, 2006]`` for the cohort
            2004 in the period 2006, or ``QTT``. A cohort's base period shows as zero, and the
            periods before it are placebos.

        Returns
        -------
        DidResults
        """
        return self._at_level(by)._announced(earlier=self)

    def _at_level(self, level: str) -> "DidResults":
        check_choice("by", level, _LEVELS)
        results = DidResults(self._fit, level, self._several)
        results._needed_no_correction = self._needed_no_correction
        return results

    def tidy(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Return a row for each quantile effect, and then for each mean effect, with ``q`` NaN.

        Parameters
        ----------
        alpha, uniform
            As in `conf_int`. The mean effects have a band of their own.

        Returns
        -------
        pandas.DataFrame
            The usual columns. After `aggregate` it also has each term's ``event_time``, ``cohort``
            or ``period``, and the treated ``n_cohorts``, ``n_units`` and ``n_observations`` behind
            it.
        """
        tables = [part.table(alpha, uniform) for part in (self._estimates, self._mean_estimates)]
        table = pd.concat(tables, ignore_index=True)
        if self._level == "overall":
            return table
        return table.join(self._composition(), on="term")

    def _composition(self) -> pd.DataFrame:
        """Return what each term stands for, and the treated behind it."""
        study = self._fit.study
        keys = np.array([pool.key for pool in self._pools])
        columns: dict[str, Any] = {}
        if self._level == "event":
            columns["event_time"] = keys[:, 0]
        else:
            columns["cohort"] = study.cohorts[keys[:, 0]]
        if self._level == "cell":
            columns["period"] = study.periods[keys[:, 1]]
            columns["event_time"] = [study.sample.event_time(*key) for key in keys]
        for count in ("n_cohorts", "n_units", "n_observations"):
            if count != "n_units" or study.sample.units is not None:
                columns[count] = self._fit.profiles[count][self._places].astype("Int64").array
        return pd.DataFrame(columns, index=list(self._estimates.terms))

    def test_pretrends(self) -> JointTest:
        """Test that there is no effect before the treatment, on any quantile or on the mean.

        Returns
        -------
        JointTest
            Its ``statistic`` is the largest absolute t statistic among the ``df`` placebo effects,
            and its ``pvalue`` comes from the same maximum in the bootstrap draws. Where no test
            would hold, the p-value is NaN and ``method`` says why.
        """
        if self._fit.pretrends is None:
            needed = "four" if self._fit.effects.method.name == "copula" else "two"
            raise OptionError(
                f"There is no placebo to test. That needs a cohort with {needed} periods before "
                "its treatment, and controls in them."
            )
        if np.isnan(self._fit.pretrends.pvalue):
            warn(f"{self._fit.pretrends}. The p-value is NaN.", InferenceWarning)
        return self._fit.pretrends

    def bias_corrected(self, method: str = "auto") -> Self:
        """Return changes in changes without the bias that comes from rounding ranks down.

        A treated outcome between two controls' takes a shift between theirs, so no effect is found
        where nothing changes. The other methods, and fits with covariates, need no correction.

        Parameters
        ----------
        method : {"auto", "interpolation"}
            Both mean the same.

        Returns
        -------
        DidResults
        """
        check_uncorrected(self.correction)
        if not self._description.correctable:
            return super().bias_corrected(method)
        check_choice("method", method, ("auto", "interpolation"))
        fit = self._fit
        corrected = fit.effects.method._replace(interpolates=True)
        refit = fit_effects(fit.study, corrected, fit.effects.quantiles.tolist(), fit.bootstrap)
        return type(self)(refit, self._level, self._several)._announced(earlier=self)

    def distributions(self) -> pd.DataFrame:
        """Return the treated observations' quantiles, with the treatment and without it.

        Returns
        -------
        pandas.DataFrame
            ``actual`` and ``counterfactual``, indexed by q = 0.005, 0.010, ..., 0.995.
        """
        quantiles = np.arange(1, 200) / 200
        actual, counterfactual = self._fit.effects.overall_quantiles(quantiles)
        columns = {"actual": actual, "counterfactual": counterfactual}
        return pd.DataFrame(columns, pd.Index(quantiles, name="q"))

    def plot(
        self, *, alpha: float = 0.05, uniform: bool = True, ax: Any = None, caveats: bool = True
    ) -> "Figure":
        """Plot the effects across quantiles, with the mean effect. Each term has a panel.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        uniform : bool
            Add the uniform band around the pointwise intervals.
        ax : matplotlib Axes or an array of them, optional
            Where to draw.
        caveats : bool
            Write the caveats under the figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        shown = [j for j, pool in enumerate(self._pools) if pool.cells]
        bands = self._bands(alpha, uniform)
        means = self._mean_estimates.values[0]
        outcome = self._description.outcome
        figure = plots.across_quantiles(self._estimates, means, bands, shown, outcome, ax)
        return self._with_caveats(figure, caveats, ax)

    def plot_event_study(
        self, *, alpha: float = 0.05, uniform: bool = True, ax: Any = None, caveats: bool = True
    ) -> "Figure":
        """Plot the effects by event time, with a panel for each quantile.

        An interval that is over three times as long as the median one can run off the panel. A
        cross marks an effect that has no standard error, because it rests on one cluster.

        Parameters
        ----------
        alpha, uniform, ax, caveats
            As in `plot`. The band holds at all the quantiles and event times together. Given a
            single `ax`, the quantiles share it.

        Returns
        -------
        matplotlib.figure.Figure
        """
        events = self._at_level("event")
        times = np.array([pool.key[0] for pool in events._pools])
        is_base = np.array([not pool.cells for pool in events._pools])
        bands = events._bands(alpha, uniform)
        outcome = self._description.outcome
        figure = plots.event_study(events._estimates, times, is_base, bands, outcome, ax)
        return events._with_caveats(figure, caveats, ax)

    def plot_distributions(self, *, ax: Any = None, caveats: bool = True) -> "Figure":
        """Plot the treated observations' distribution function, and its counterfactual.

        The horizontal gap at a height q is the overall effect at that quantile.

        Parameters
        ----------
        ax, caveats
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure = plots.distributions(self.distributions(), self._description.outcome, ax)
        return self._at_level("overall")._with_caveats(figure, caveats, ax)

    def _bands(self, alpha: float, uniform: bool) -> dict[str, Floats]:
        """Return the limits, (2, K, p), of the intervals and then of the band, by their names."""
        estimates = self._estimates
        level = f"{100 - 100 * check_share('alpha', alpha):g}%"
        bands = {f"{level} interval": estimates.bounds(estimates.levels(alpha, False))}
        if check_flag("uniform", uniform) and estimates.values.size > 1:
            bands[f"{level} uniform band"] = estimates.bounds(estimates.levels(alpha, True))
        return bands

    def _facts(self) -> Facts:
        fit = self._fit
        study = fit.study
        description = self._description
        estimator = description.estimator
        if fit.tie_bounds is not None or fit.effects.method.ties != "spread":
            estimator += f', ties="{fit.effects.method.ties}"'
        if study.covariates:
            estimator += f", given {listed(study.covariates)}"
        sample = counted(study.n_observations, "observation")
        if study.is_weighted:
            sample += ", weighted"
        if study.n_units:
            sample += f"; {counted(study.n_units, 'unit')} ({study.unit})"
        sample += "; repeated cross-sections" if study.sample.units is None else "; panel"
        first, last = map(spelt, study.periods[[0, -1]])
        overall = fit.profiles.loc[0]
        cohorts = [fit.effects.pools[j].key[0] for j in fit.places("cohort")]
        units = ""
        if study.sample.units is not None:
            units = f"{counted(int(overall['n_units']), 'unit')}, with "
        treated = [
            f"{units}{counted(int(overall['n_observations']), 'observation')} in "
            f"{counted(len(fit.effects.pools[0].cells), 'cell')}",
            f"{counted(int(overall['n_cohorts']), 'cohort')} "
            f"({listed(map(spelt, study.cohorts[cohorts]))})",
        ]
        dropped = "no observations"
        if study.dropped.rows:
            count = counted(study.dropped.n_rows, "observation")
            dropped = f"{count}: {describe_counts(study.dropped.rows)}"
        facts = {
            "Formula": study.formula,
            "Estimator": estimator,
            "Correction": self.correction or ("none" if description.correctable else ""),
            "Sample": sample,
            "Time": f"{study.time}, {counted(len(study.periods), 'period')} from {first} to {last}",
            "Treated": "; ".join(treated),
            "Controls": _CONTROLS[study.control],
            "Dropped": dropped,
            "Left out": left_out(study.dropped),
            "Covariance": f"{description.standard_errors}, {counted(len(fit.draws), 'draw')}, "
            f"{counted(study.n_clusters, 'cluster')}",
            "Pre-trends": "no period to test" if fit.pretrends is None else fit.pretrends.outcome,
        }
        return [(name, fact) for name, fact in facts.items() if fact]

    def _tables(self, alpha: float) -> list[Table]:
        quantile_title = "Quantile effects on the treated"
        tables = [
            coefficient_table(
                self._estimates.table(alpha), alpha, within="q", title=quantile_title
            ),
            self._coefficient_table(self._mean_estimates, alpha, "Mean effect on the treated"),
        ]
        if self._level != "overall":
            counts = self._composition().filter(regex="^n_").dropna()
            header = ["", *(name.removeprefix("n_") for name in counts)]
            rows = [[term, *(Number(f"{n:,}") for n in row)] for term, *row in counts.itertuples()]
            tables.append(Table([header], rows, "The treated behind each effect"))
        elif (bounds := self._fit.tie_bounds) is not None:
            names = [*(f"QTT at q = {q}" for q in self._estimates.labels), "ATT"]
            rows = [[name, *map(number, pair)] for name, pair in zip(names, bounds.T, strict=True)]
            header = ["", 'lower (ties="top")', 'upper (ties="bottom")']
            tables.append(Table([header], rows, "Bounds"))
        return tables

    def _table_columns(self, alpha: float) -> list[Column]:
        """Add a column for the mean effects."""
        columns = super()._table_columns(alpha)
        everywhere = [check for check in self._diagnostics if not check.quantiles]
        mean = columns[0]._replace(
            header=(self._description.outcome, "Mean"),
            estimates=self._mean_estimates.table(alpha).set_index("term"),
            caveats=caveats_among(everywhere),
        )
        return [*columns, mean]
