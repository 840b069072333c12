"""The results of `heterogeneity`: how means, variances and persistence differ across units."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._errors import EstimationError, OptionError
from panelformula._options import (
    check_choice,
    check_positive,
    check_share,
    check_uncorrected,
    reject_unknown,
    require_at_most,
)
from panelformula._typing import Floats
from panelformula.data.accounting import copy_of
from panelformula.data.types import Dropped
from panelformula.inference import hypotheses
from panelformula.inference.coefficients import Coefficients
from panelformula.inference.splits import CORRECTIONS, Subpanels
from panelformula.models.heterogeneity import checks, densities, limits, plots
from panelformula.models.heterogeneity.fit import DynamicsFit
from panelformula.models.heterogeneity.group_moments import moment_names
from panelformula.models.heterogeneity.summary import summarize, table_columns
from panelformula.report.caveats import Note, caveats_among, footnote, give_warnings
from panelformula.report.findings import Finding, as_notes, as_table
from panelformula.report.summary import Summary
from panelformula.report.tables import Column
from panelformula.smoothing import kernel_density
from panelformula.smoothing.kernel_density import DENSITY_KERNELS
from panelformula.smoothing.scale import quantile, robust_scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# About one point for each two pixels of a panel, so that curves look smooth.
_GRID_POINTS = 200
_DENSITY_OPTIONS = ("bandwidth", "kernel", "alpha")


class HeterogeneityResults:
    """The distribution of units' own statistics, from ``heterogeneity(...).fit()``.

    The terms are moments across units: ``mean(acor1)``, ``var(mean)``, ``corr(mean, var)`` and so
    on. With ``by=``, `params` and `bse` have a column a group, and long tables a ``group`` column.
    """

    def __init__(self, fit: DynamicsFit, source: "HeterogeneityResults | None" = None) -> None:
        self._fit, self._source = fit, source
        self._labels = fit.grouping.labels

    @cached_property
    def _plain(self) -> "HeterogeneityResults | None":
        """The results before the correction, on the units that it kept."""
        if not self.correction:
            return None
        whole = Subpanels(self._fit.subpanels.values[:1], np.ones(1))
        return HeterogeneityResults(replace(self._fit, subpanels=whole, correction=None))

    @cached_property
    def _moments(self) -> Coefficients:
        """Every group's moments, group after group."""
        moments, terms = self._fit.moments, moment_names(self._fit.names)
        values, errors = moments.values.T.ravel(), moments.errors.T.ravel()
        return Coefficients(
            terms * len(self._labels), values, errors, moments.df.repeat(len(terms))
        )

    @cached_property
    def _checks(self) -> list[Finding]:
        fit, source = self._fit, self._source or self
        kept = checks.unit_checks(fit, source.n_units)
        return [*source._sample_checks, *kept, *checks.range_checks(fit)]

    @cached_property
    def _sample_checks(self) -> list[Finding]:
        return list(checks.sample_checks(self._fit))

    @property
    def _notes(self) -> list[Note]:
        return as_notes(self._checks)

    @property
    def caveats(self) -> tuple[str, ...]:
        """Every reason found to doubt these numbers. Each was also raised once as a warning."""
        return caveats_among(self._notes)

    def diagnostics(self) -> pd.DataFrame:
        """Check that the series are stationary and long enough, and the corrected moments possible.

        Returns
        -------
        pandas.DataFrame
            A row a check: ``check``, ``term``, ``statistic``, ``p_value``, ``passed`` and
            ``advice``. The advice of one that failed is among the `caveats`. A test fails only if
            the departure is large as well as significant. The series are checked over all groups.
        """
        return as_table(self._checks)

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._fit.model

    @property
    def units(self) -> pd.DataFrame:
        """A row a unit: the mean, var, acov1, acor1 and so on of its whole series."""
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
    def nobs(self) -> int:
        """The number of observations of those units."""
        return int(self._fit.units.sizes[self._fit.members].sum())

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

    def _gather(self, member: str) -> Any:
        values = getattr(self._moments, member)
        if not self._fit.design.groups:
            return self._moments.series(values)
        table = values.reshape(len(self._labels), -1).T
        return pd.DataFrame(table, moment_names(self._fit.names), pd.Index(self._labels), copy=True)

    @property
    def params(self) -> Any:
        """The means, variances and correlations of the statistics across units."""
        return self._gather("params")

    @property
    def bse(self) -> Any:
        """Their standard errors."""
        return self._gather("errors")

    @property
    def tvalues(self) -> Any:
        """The moments over their standard errors."""
        return self._gather("tvalues")

    @property
    def pvalues(self) -> Any:
        """The two-sided p-values of the hypotheses that each moment is zero."""
        return self._gather("pvalues")

    @property
    def bias(self) -> Any:
        """What a correction subtracted from the moments: zero in uncorrected results."""
        return (self._plain or self).params - self.params

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the moments' ``1 - alpha`` intervals, in columns 0 and 1."""
        table = self._moments.conf_int(alpha)
        if self._fit.design.groups:
            keys = [self._group_column(len(table)), table.index]
            table.index = pd.MultiIndex.from_arrays(keys, names=["group", "term"])
        return table

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row a moment: its estimate, standard error, test and ``1 - alpha`` interval.

        The last column, ``corrected``, says whether a bias correction was applied.
        """
        return self._grouped(self._moments.tidy(alpha)).assign(corrected=bool(self.correction))

    def _group_column(self, rows: int) -> pd.Index:
        return pd.Index(self._labels, tupleize_cols=False).repeat(rows // len(self._labels))

    def _grouped(self, table: pd.DataFrame) -> pd.DataFrame:
        if not self._fit.design.groups:
            return table
        return table.assign(group=self._group_column(len(table)))

    def _curves(
        self, statistic: str, points: Floats, curve: Callable[[Subpanels], densities.Curve]
    ) -> pd.DataFrame:
        count, fix = len(self._labels), "Give at= fewer points."
        require_at_most(count * len(points), limits.MAX_ROWS, "points over all groups", fix)
        values = np.hstack([curve(each) for each in self._fit.by_group(statistic)])
        columns = dict(zip(densities.Curve._fields, values, strict=True))
        return self._grouped(pd.DataFrame({"x": np.tile(points, count), **columns}))

    def _table_columns(self, alpha: float) -> list[Column]:
        """Return a column a group, for `etable`."""
        return table_columns(self._fit, self._moments.tidy(alpha), self.caveats)

    def test_equal_groups(self) -> pd.DataFrame:
        """Test, for each moment, that it is the same in all the ``by=`` groups.

        Returns
        -------
        pandas.DataFrame
            The Wald ``statistic``, its ``df`` and the ``p_value``, a row a moment.
        """
        if len(self._labels) < 2:
            raise OptionError("There is only one group. Name a column of groups with by=.")
        statistic, pvalue = hypotheses.equal_means(*self._fit.moments)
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
        results = HeterogeneityResults(fit, self)
        give_warnings(results._notes, self._notes)
        return results

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of moments, with the sample and what to beware of."""
        tests = self.test_equal_groups() if len(self._labels) > 1 else None
        return summarize(self._fit, self.tidy(alpha), tests, alpha, self._notes)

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
            return limits.check_at(at)
        values = self._fit.subpanels.values[0, self._fit.place(statistic)]
        low, middle, high = (quantile(values, level) for level in (0.002, 0.5, 0.998))
        scale = robust_scale(values)
        margin *= 2 * scale * len(values) ** -0.2
        ends = max(low, middle - 12 * scale) - margin, min(high, middle + 12 * scale) + margin
        return np.linspace(*ends, _GRID_POINTS)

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
            One less the intervals' level.

        Returns
        -------
        pandas.DataFrame
            ``x``, ``estimate``, ``conf_low`` and ``conf_high``. The intervals also remove the bias
            of smoothing, so they are not centred on the estimate. A corrected estimate can dip
            below zero. ``attrs["bandwidth"]`` lists each row's bandwidth.
        """
        check_choice("kernel", kernel, DENSITY_KERNELS)
        points, alpha = self._points(statistic, at), check_share("alpha", alpha)
        rule, smoother = "plugin" if bandwidth is None else bandwidth, DENSITY_KERNELS[kernel]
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
            One less the intervals' level.

        Returns
        -------
        pandas.DataFrame
            ``x``, ``estimate``, ``conf_low`` and ``conf_high``, each rising with ``x``.
        """
        points, alpha = self._points(statistic, at), check_share("alpha", alpha)
        if bandwidth is not None and not smooth:
            raise OptionError("bandwidth= applies only with smooth=True.")

        def curve(subpanels: Subpanels) -> densities.Curve:
            width = None if bandwidth is None else check_positive("bandwidth", bandwidth)
            if smooth and width is None:
                width = kernel_density.distribution_bandwidth(self._varied(statistic, subpanels))
            return densities.distribution(subpanels, points, width, alpha)

        return self._curves(statistic, points, curve)

    def plot(self, statistics: Any = None, *, ax: Any = None, **options: Any) -> "Figure":
        """Plot densities with their bands: naive beside corrected, or the groups beside each other.

        Parameters
        ----------
        statistics : str or list of str, optional
            By default the mean, variance and first autocorrelation; on a single Axes, the last.
        ax : Axes or array of Axes, optional
            Where to draw, one a statistic.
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
        statistics = [statistics] if isinstance(statistics, str) else statistics
        statistics = list(islice(statistics, limits.MAX_PANELS + 1))
        require_at_most(len(statistics), limits.MAX_PANELS, "or more panels", "Name fewer.")
        fix = "Choose some with subset=, or draw from density()."
        require_at_most(len(self._labels), limits.MAX_PLOTTED_GROUPS, "groups in a plot", fix)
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
                    (each.correction or "naive").capitalize(): each.density(name, points, **options)
                    for each in reversed(versions)
                }
        figure = plots.densities(curves, self._fit.design.outcome, ax)
        return footnote(figure, versions[-1].caveats, ax is None)

    def _warned(self) -> "HeterogeneityResults":
        """Raise the caveats of a new fit."""
        give_warnings(self._notes)
        return self

    def __repr__(self) -> str:
        corrected = f"; {self.correction} correction" * bool(self.correction)
        return f"<HeterogeneityResults: {self._fit.formula}{corrected}; {self.n_units:,} units>"
