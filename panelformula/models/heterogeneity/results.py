"""The results of `heterogeneity`: how means, variances and persistence differ across units."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._errors import EstimationError, OptionError
from panelformula._options import (
    check_choice,
    check_positive,
    check_share,
    check_uncorrected,
    read_list,
    read_numbers,
    reject_unknown,
    require_at_most,
)
from panelformula._typing import Floats
from panelformula.base.diagnostics import Diagnostic
from panelformula.base.results import Description, Facts, Results
from panelformula.data.accounting import copy_of, sample_facts
from panelformula.data.design import Dropped
from panelformula.inference.estimates import Estimates
from panelformula.models.heterogeneity import densities, diagnostics, plots
from panelformula.models.heterogeneity.fit import MAX_ROWS, DynamicsFit
from panelformula.models.heterogeneity.jackknife import CORRECTIONS, Subpanels
from panelformula.models.heterogeneity.moments import equal_across_groups, moment_names
from panelformula.report.numbers import Number, counted, listed, number
from panelformula.report.record import Table
from panelformula.report.tables import Column, coefficient_table
from panelformula.smoothing import kernel_density
from panelformula.smoothing.kernel_density import DENSITY_KERNELS
from panelformula.smoothing.scale import quantile, robust_scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# About one point for each two pixels of a panel, so that curves look smooth.
_GRID_POINTS = 200
# A hundred for each pixel of a wide plot.
_MAX_POINTS = 100_000
# A legend of more groups than this leaves no room for the curves.
_MAX_PLOTTED_GROUPS = 60
# A figure of more panels than this is over two feet tall.
_MAX_PANELS = 36
_DENSITY_OPTIONS = ("bandwidth", "kernel", "alpha")


class HeterogeneityResults(Results):
    """The distribution of units' own statistics, from ``heterogeneity(...).fit()``.

    The terms are moments across units: ``mean(acor1)``, ``var(mean)``, ``corr(mean, var)`` and so
    on. With ``by=``, `params` and `bse` have a column for each group, and long tables a
    ``group`` column.
    """

    def __init__(self, fit: DynamicsFit, source: "HeterogeneityResults | None" = None) -> None:
        self._fit = fit
        #: The results that were corrected to give these.
        self._source = source
        self._labels = fit.grouping.labels

    @cached_property
    def _plain(self) -> "HeterogeneityResults | None":
        """The results before the correction, on the units that it kept."""
        if not self.correction:
            return None
        whole_series = Subpanels.uncorrected(self._fit.subpanels.values[0])
        return HeterogeneityResults(replace(self._fit, subpanels=whole_series, correction=None))

    @property
    def _estimates(self) -> Estimates:
        moments = self._fit.moments
        grouped = bool(self._fit.design.groups)
        return Estimates(
            moment_names(self._fit.names),
            values=moments.values.T,
            errors=moments.errors.T,
            df=np.broadcast_to(moments.df, moments.values.shape).T,
            covariance=self._fit.covariance,
            joint_df=float(moments.df.min()),
            axis="group" if grouped else None,
            labels=self._labels,
            several=grouped,
            corrected=bool(self.correction),
        )

    @property
    def _description(self) -> Description:
        design = self._fit.design
        return Description(
            title="Heterogeneous dynamics (Okui and Yanagi 2020)",
            formula=self._fit.model.formula,
            outcome=design.outcome,
            estimator="heterogeneity",
            standard_errors=f"by {design.effects[0].name}",
            n_observations=int(self._fit.lengths.sum()),
            n_units=self.n_units,
            fixed_effects=[effect.name for effect in design.effects],
            correctable=True,
        )

    @cached_property
    def _diagnostics(self) -> list[Diagnostic]:
        source = self._source or self
        return [*source._series_diagnostics, *diagnostics.of_moments(self._fit, source.n_units)]

    @cached_property
    def _series_diagnostics(self) -> list[Diagnostic]:
        return list(diagnostics.of_series(self._fit))

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._fit.model

    @property
    def units(self) -> pd.DataFrame:
        """A row for each unit: the mean, var, acov1, acor1 and so on of its whole series."""
        fit = self._fit
        index = fit.design.effects[0].labels[fit.members]
        table = pd.DataFrame(fit.subpanels.values[0].T, index, fit.names, copy=True)
        for grouping in fit.design.groups:
            table["group"] = grouping.labels[grouping.codes[fit.units.starts[fit.members]]]
        return table

    @property
    def n_units(self) -> int:
        """The number of units used."""
        return len(self._fit.members)

    @property
    def slopes(self) -> pd.DataFrame | None:
        """The regressors' slopes, which were removed first, in the columns of `tidy`.

        Their standard errors are clustered by unit. None if the formula has no regressors.
        """
        slopes = self._slope_estimates
        return None if slopes is None else slopes.table(0.05).drop(columns="corrected")

    @property
    def _slope_estimates(self) -> Estimates | None:
        first = self._fit.first
        kept = np.flatnonzero(first.basis.kept)
        if not len(kept):
            return None
        names = [self._fit.design.terms[j] for j in kept]
        influence = first.basis.to_slopes[kept] @ first.influence
        return Estimates.from_influence(names, first.slopes[kept], influence)

    @property
    def dropped(self) -> Dropped:
        """The observations left out, counted by reason, and the columns left out."""
        return copy_of(self._fit.dropped)

    @property
    def dropped_units(self) -> dict[str, int]:
        """The units left out, counted by reason."""
        return dict(self._fit.lost_units)

    @property
    def correction(self) -> str | None:
        """The bias correction in these results, if any."""
        return self._fit.correction

    @property
    def bias(self) -> Any:
        """What a correction subtracted from the moments: zero in uncorrected results."""
        return (self._plain or self).params - self.params

    def tidy(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Return a row for each moment: its estimate, standard error, test and interval.

        With ``by=`` there is a ``group`` column, and `uniform` intervals hold in all groups at
        once. The last column, ``corrected``, says whether a bias correction was applied.
        """
        table = super().tidy(alpha, uniform)
        if "group" in table:
            table.insert(table.shape[1] - 2, "group", table.pop("group"))
        return table

    def _curves(
        self, statistic: str, points: Floats, curve: Callable[[Subpanels], densities.Curve]
    ) -> pd.DataFrame:
        """Return a curve for each group, one below the other."""
        n_groups = len(self._labels)
        fix = "Give at= fewer points."
        require_at_most(n_groups * len(points), MAX_ROWS, "points over all groups", fix)
        values = np.hstack([curve(group) for group in self._fit.by_group(statistic)])
        columns = dict(zip(densities.Curve._fields, values, strict=True))
        table = pd.DataFrame({"x": np.tile(points, n_groups), **columns})
        if self._fit.design.groups:
            table["group"] = pd.Index(self._labels, tupleize_cols=False).repeat(len(points))
        return table

    def test_equal_groups(self) -> pd.DataFrame:
        """Test, for each moment, that it is the same in all the ``by=`` groups.

        Returns
        -------
        pandas.DataFrame
            The Wald ``statistic``, its ``df`` and the ``p_value``, a row for each moment.
        """
        if len(self._labels) < 2:
            raise OptionError("There is only one group. Name a column of groups with by=.")
        statistic, pvalue = equal_across_groups(self._fit.moments)
        columns = {"statistic": statistic, "df": len(self._labels) - 1, "p_value": pvalue}
        return pd.DataFrame(columns, moment_names(self._fit.names))

    def bias_corrected(self, method: str = "auto") -> "HeterogeneityResults":
        """Remove the bias that comes from estimating each unit's statistics on few periods.

        Parameters
        ----------
        method : {"auto", "jackknife", "third-order"}
            The half-panel jackknife, which "auto" always chooses, or one of halves and thirds.

        Returns
        -------
        HeterogeneityResults
            Its moments, densities and distribution functions are all corrected.
        """
        check_choice("method", method, ("auto", *CORRECTIONS))
        check_uncorrected(self.correction)
        fit = self._fit.corrected("jackknife" if method == "auto" else method)
        return HeterogeneityResults(fit, self)._announced(self)

    def _facts(self) -> Facts:
        fit = self._fit
        design = fit.design
        facts = [("Formula", fit.model.formula), ("Correction", fit.correction or "none")]
        facts += sample_facts(design, fit.dropped, fit.lengths)
        if fit.lost_units:
            reasons = (f"{count:,} {reason}" for reason, count in fit.lost_units.items())
            facts.append(("Units dropped", ", ".join(reasons)))
        removed = [
            term for term, kept in zip(design.terms, fit.first.basis.kept, strict=True) if kept
        ]
        removed += [f"{effect.name} effects" for effect in design.effects[1:]]
        if removed:
            facts.append(("Removed first", listed(removed, 12)))
        if design.groups:
            sizes = zip(self._labels, fit.grouping.runs.sizes.tolist(), strict=True)
            groups = (f"{label} ({counted(size, 'unit')})" for label, size in sizes)
            facts.append(("Groups", f"{design.groups[0].name} = {listed(groups, 12)}"))
        return facts

    def _tables(self, alpha: float) -> list[Table]:
        within = self._estimates.axis
        tables = [coefficient_table(self.tidy(alpha), alpha, within=within, tests=False)]
        if len(self._labels) > 1:
            rows = [
                [term, number(statistic, 2, 1.0), number(pvalue, 3, 1.0)]
                for term, statistic, _, pvalue in self.test_equal_groups().itertuples()
            ]
            title = "Is the moment the same in all groups?"
            tables.append(Table([["", "Wald", "p-value"]], rows, title))
        if slopes := self._slope_estimates:
            title = "Slopes that were removed first, by within least squares"
            tables.append(coefficient_table(slopes.table(alpha), alpha, title=title))
        return tables

    def _heading(self, label: Any) -> str:
        groups = self._fit.design.groups
        return f"{groups[0].name} = {label}" if groups else "all units"

    def _table_columns(self, alpha: float) -> list[Column]:
        """Return a column for each group, with that group's own counts."""
        _, order, runs = self._fit.grouping
        counts = zip(runs.sum(self._fit.lengths[order]), runs.sizes, strict=True)
        columns = []
        for column, (n_observations, n_units) in zip(
            super()._table_columns(alpha), counts, strict=True
        ):
            sample = {
                "Observations": Number(f"{n_observations:,}"),
                "Units": Number(f"{n_units:,}"),
            }
            columns.append(column._replace(facts={**column.facts, **sample}))
        return columns

    @staticmethod
    def _varied(statistic: str, subpanels: Subpanels) -> Floats:
        """Return the units' values for a bandwidth rule, which needs them to differ."""
        values = subpanels.values[0]
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            raise EstimationError(f"Every unit has the same {statistic}, so it has no density.")
        return values

    def _points(self, statistic: str, at: Any, margin: float = 1.0) -> Floats:
        """Return the caller's points, or a grid over the bulk of the units and a margin."""
        if at is not None:
            return read_numbers("at", read_list("at", at, _MAX_POINTS))
        values = self._fit.subpanels.values[0, self._fit.place(statistic)]
        low, middle, high = (quantile(values, level) for level in (0.002, 0.5, 0.998))
        scale = robust_scale(values)
        margin *= 2 * scale * len(values) ** -0.2
        start = max(low, middle - 12 * scale) - margin
        stop = min(high, middle + 12 * scale) + margin
        return np.linspace(start, stop, _GRID_POINTS)

    def density(
        self,
        statistic: str,
        at: Any = None,
        bandwidth: float | str | None = None,
        kernel: str = "epanechnikov",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate the density of a statistic across units.

        Parameters
        ----------
        statistic : str
            A column of `units`.
        at : array_like, optional
            Where to estimate it. By default, a grid over the units' values.
        bandwidth : float or {"plugin", "ce", "rot"}, optional
            By default the plug-in rule. "ce" is the paper's pointwise coverage-error rule, and
            "rot" the rule of thumb.
        kernel : {"epanechnikov", "gaussian"}
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            ``x``, ``estimate``, ``conf_low`` and ``conf_high``. The intervals also remove the bias
            of smoothing, so they are not centred on the estimate. A corrected estimate can dip
            below zero. ``attrs["bandwidth"]`` lists each row's bandwidth.
        """
        check_choice("kernel", kernel, DENSITY_KERNELS)
        points = self._points(statistic, at)
        alpha = check_share("alpha", alpha)
        rule = "plugin" if bandwidth is None else bandwidth
        smoother = DENSITY_KERNELS[kernel]
        used: list[float] = []

        def curve(subpanels: Subpanels) -> densities.Curve:
            if isinstance(rule, str):
                check_choice("bandwidth, unless a number,", rule, kernel_density.BANDWIDTH_RULES)
                widths = kernel_density.choose_bandwidth(
                    rule, self._varied(statistic, subpanels), smoother, points, alpha
                )
            else:
                widths = np.full(len(points), check_positive("bandwidth", rule))
            used.extend(widths.tolist())
            return densities.density(subpanels, points, widths, smoother, alpha)

        result = self._curves(statistic, points, curve)
        result.attrs["bandwidth"] = used
        return result

    def cdf(
        self,
        statistic: str,
        at: Any = None,
        smooth: bool = False,
        *,
        bandwidth: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate the share of units whose statistic is at or below each point.

        Parameters
        ----------
        statistic : str
            A column of `units`.
        at : array_like, optional
            The points. By default, a grid over the units' values.
        smooth : bool
            Smooth the steps with Epanechnikov's kernel.
        bandwidth : float, optional
            For `smooth`. By default the best for a normal distribution, of order ``N ** (-1/3)``.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            ``x``, ``estimate``, ``conf_low`` and ``conf_high``, each rising with ``x``.
        """
        points = self._points(statistic, at)
        alpha = check_share("alpha", alpha)
        if bandwidth is not None and not smooth:
            raise OptionError("bandwidth= applies only with smooth=True.")

        def curve(subpanels: Subpanels) -> densities.Curve:
            width = None if bandwidth is None else check_positive("bandwidth", bandwidth)
            if smooth and width is None:
                width = kernel_density.distribution_bandwidth(self._varied(statistic, subpanels))
            return densities.distribution(subpanels, points, width, alpha)

        return self._curves(statistic, points, curve)

    def plot(
        self, statistics: Any = None, *, ax: Any = None, caveats: bool = True, **options: Any
    ) -> "Figure":
        """Plot densities with their bands: naive beside corrected, or the groups beside each other.

        Parameters
        ----------
        statistics : str or list of str, optional
            By default the mean, variance and first autocorrelation; on a single Axes, the last.
        ax : Axes or array of Axes, optional
            Where to draw, one for each statistic.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.
        **options
            `bandwidth`, `kernel` and `alpha`, as in `density`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if statistics is None:
            statistics = [name for name in ("mean", "var", "acor1") if name in self._fit.names]
            statistics = statistics[-1:] if ax is not None and np.size(ax) == 1 else statistics
        reject_unknown(
            self.density, {k: v for k, v in options.items() if k not in _DENSITY_OPTIONS}
        )
        statistics = read_list("statistics", statistics, _MAX_PANELS)
        fix = "Choose some with subset=, or draw from density()."
        require_at_most(len(self._labels), _MAX_PLOTTED_GROUPS, "groups in a plot", fix)
        versions = [self._plain, self] if self._plain else [self]
        if not self._plain and not self._fit.design.groups:
            with suppress(EstimationError):
                versions.append(HeterogeneityResults(self._fit.corrected("jackknife"), self))
        curves: dict[str, dict[str, pd.DataFrame]] = {}
        for name in statistics:
            points = self._points(name, None, margin=0.0)
            if self._fit.design.groups:
                blocks = self.density(name, points, **options).groupby("group", sort=False)
                curves[name] = {f"{self._fit.design.groups[0].name} = {k}": v for k, v in blocks}
            else:
                curves[name] = {
                    (version.correction or "naive").capitalize(): version.density(
                        name, points, **options
                    )
                    for version in reversed(versions)
                }
        figure = plots.densities(curves, self._fit.design.outcome, ax)
        return versions[-1]._with_caveats(figure, caveats, ax)

    def __repr__(self) -> str:
        corrected = f"; {self.correction} correction" if self.correction else ""
        formula = self._fit.model.formula
        return f"<HeterogeneityResults: {formula}{corrected}; {self.n_units:,} units>"
