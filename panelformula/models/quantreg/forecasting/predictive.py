"""`Predictive`: for each row, a whole distribution through its predicted quantiles."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._errors import OptionError
from panelformula._options import check_share, is_several, read_list, read_numbers
from panelformula._typing import Floats, Ints
from panelformula.base.diagnostics import Diagnostic, Remedy, summary_lines
from panelformula.base.results import Checked
from panelformula.data.table import Table as DataTable
from panelformula.data.table import one_at_a_time
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.forecasting import plots
from panelformula.models.quantreg.forecasting.skew_t import SkewT, fit_skew_t
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.summary import quantile_fact
from panelformula.report.numbers import brief, counted, listed, number
from panelformula.report.record import Table
from panelformula.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The skew t has this many parameters.
FEWEST_QUANTILES = 4
# A miss this large, as a share of the distance from the lowest prediction to the highest, is a
# third of a standard deviation at the usual quantiles. Noise alone gives one in a few rows.
_LARGE_MISS = 0.1
_FEW_ROWS = 0.25
# The fitted quantiles have to reach this far into each tail to say anything of its shape.
_TAIL = 0.2
# More rows than this crowd a plot or a summary.
_ROWS_SHOWN = 6


def require_forecasts(estimator: Estimator, purpose: str) -> None:
    """Raise unless an estimator's predictions are the outcome's quantiles given the regressors."""
    if not estimator.kind.conditional:
        why = "it describes how the whole population's quantile moves"
    elif estimator.sample.n_endogenous:
        why = "it describes the outcome if the regressors were set by intervention"
    else:
        return
    raise OptionError(
        f'{purpose} needs conditional quantiles, and this fit (estimator="{estimator.name}") does '
        f"not predict them: {why}. Use the default estimator, with no instruments."
    )


class Predictive(Checked):
    """A skew t distribution for each row, from ``res.predictive(data)``.

    Each method takes one value and returns a Series on the rows' index, or takes a list and returns
    a column for each value. A Series on the rows' own index gives each row its own value. A row
    that could not be predicted is NaN.
    """

    @one_at_a_time
    def __init__(
        self, fit: LabelledFit, selected: range, data: Any, inherited: Sequence[Diagnostic]
    ) -> None:
        require_forecasts(fit.core.estimator, "predictive()")
        self._quantiles = tuple(fit.quantiles(selected))
        if len(self._quantiles) < FEWEST_QUANTILES:
            raise OptionError(
                f"predictive() fits a distribution with {FEWEST_QUANTILES} parameters, so it needs "
                f"at least four quantiles, and this fit has {len(self._quantiles)}. Fit more, as "
                "in fit([0.05, 0.25, 0.75, 0.95])."
            )
        predictions = fit.predict(selected, data)
        self._formula = fit.source.formula.text
        self._outcome = fit.design.outcome
        self._index = predictions.index
        self._crossed = (np.diff(predictions.to_numpy(), axis=1) < 0).any(axis=1)
        self._predictions = np.sort(predictions.to_numpy(), axis=1)
        self._skew_t = fit_skew_t(self._predictions, self._quantiles)
        self._inherited = [diagnostic for diagnostic in inherited if diagnostic.is_caveat]
        self._rows = plots.RowLabels.read(
            fit.source.reader.table if data is None else DataTable(data), fit.source.panel
        )

    @cached_property
    def _misses(self) -> Floats:
        """Each row's largest distance between a prediction and the skew t's quantile."""
        fitted = self._skew_t.quantile(np.array(self._quantiles))
        return np.abs(fitted - self._predictions).max(axis=1)

    @property
    def _predicted(self) -> Ints:
        """The positions of the rows that have a distribution."""
        return np.flatnonzero(np.isfinite(self._skew_t.scale[:, 0]))

    @property
    def params(self) -> pd.DataFrame:
        """Each row's ``location``, ``scale``, ``shape`` and ``df``, and its largest ``miss``."""
        table = pd.DataFrame(np.hstack(self._skew_t), self._index.copy(), SkewT._fields)
        return table.assign(miss=self._misses)

    @property
    def largest_miss(self) -> float:
        """The farthest that any row's distribution puts a quantile from its prediction."""
        return float(np.fmax.reduce(self._misses, initial=np.nan))

    @property
    def n_crossed(self) -> int:
        """The number of rows whose predicted quantiles were out of order, and were sorted."""
        return int(self._crossed.sum())

    def quantile(self, p: Any) -> Any:
        """Return the value that the outcome falls below with probability `p`."""
        return self._evaluate(self._skew_t.quantile, "p", p)

    def shortfall(self, p: Any = 0.05) -> Any:
        """Return the expected shortfall: the outcome's mean when it is below its `p` quantile."""
        return self._evaluate(self._skew_t.shortfall, "p", p)

    def cdf(self, y: Any) -> Any:
        """Return the probability that the outcome is at most `y`."""
        return self._evaluate(self._skew_t.cdf, "y", y)

    def pdf(self, y: Any) -> Any:
        """Return the outcome's density at `y`."""
        return self._evaluate(self._skew_t.pdf, "y", y)

    def _evaluate(self, function: Callable[[Floats], Floats], name: str, given: Any) -> Any:
        by_row = isinstance(given, pd.Series) and given.index.equals(self._index)
        if by_row:
            known = given.notna().to_numpy()
            values = np.full((len(given), 1), np.nan)
            values[known, 0] = read_numbers(name, given[known])
        else:
            values = read_numbers(name, given)
        if name == "p":
            for extreme in np.nanmin(values), np.nanmax(values):
                check_share(name, extreme)
        table = function(values)
        if by_row or not is_several(given):
            return pd.Series(table[:, 0], self._index.copy())
        return pd.DataFrame(table, self._index.copy(), pd.Index(values, name=name))

    @cached_property
    def _own_diagnostics(self) -> list[Diagnostic]:
        spreads = np.ptp(self._predictions, axis=1)
        large = (self._misses > _LARGE_MISS * spreads) | (spreads == 0)
        share = float(large.sum() / max(np.isfinite(spreads).sum(), 1))
        lowest, *_, highest = self._quantiles
        return [
            Diagnostic(
                "skew-t-misses",
                "skew t passes near the predictions",
                passed=share <= _FEW_ROWS,
                message="In {statistic:.0%} of the rows, the skew t misses a predicted quantile by "
                "over a tenth of the predictions' range. The outcome may have two peaks or a "
                "bound, which no skew t has, or the predictions may be noisy.",
                remedies=(
                    Remedy("add the regressor that separates the peaks"),
                    Remedy("read the quantiles from predict()"),
                ),
                statistic=share,
            ),
            Diagnostic(
                "tails-extrapolated",
                "fitted quantiles reach both tails",
                passed=lowest <= _TAIL and highest >= 1 - _TAIL,
                message=f"The fitted quantiles run only from {lowest:g} to {highest:g}, so the "
                "distribution's tails and its expected shortfall are extrapolated.",
                remedies=(Remedy("fit quantiles in both tails, such as 0.05 and 0.95"),),
            ),
        ]

    @property
    def _diagnostics(self) -> list[Diagnostic]:
        return [*self._inherited, *self._own_diagnostics]

    def summary(self) -> Summary:
        """Return how well the skew t fits, and the last rows' quantiles and expected shortfall."""
        shown = self._predicted[-2 * _ROWS_SHOWN :]
        skew_t = self._of_rows(shown)
        values = np.hstack(
            [skew_t.quantile(np.array([0.05, 0.5, 0.95])), skew_t.shortfall(np.array(0.05))]
        )
        rows = [
            [name, *(number(value, 3, float(scale)) for value in row)]
            for name, row, scale in zip(
                self._rows.names(shown), values, skew_t.scale.flat, strict=True
            )
        ]
        header = ["", "5% quantile", "median", "95% quantile", "5% shortfall"]
        title = f"The last {len(shown)} rows" if len(shown) < len(self._predicted) else ""
        facts = [
            ("Formula", self._formula),
            quantile_fact(self._quantiles),
            ("Distribution", "skew t (Adrian, Boyarchenko and Giannone 2019)"),
            ("Rows", f"{len(self._predicted):,} predicted, of {len(self._index):,}"),
            ("Crossed", f"{counted(self.n_crossed, 'row')} had quantiles out of order"),
            ("Largest miss", f"{brief(self.largest_miss)}, from a predicted quantile"),
        ]
        tables = [Table([header], rows, title)]
        return Summary("Predictive distributions", facts, tables, summary_lines(self._diagnostics))

    def _of_rows(self, positions: Ints) -> SkewT:
        return SkewT(*(parameter[positions] for parameter in self._skew_t))

    def _choose(self, rows: Any, limit: int | None = _ROWS_SHOWN) -> Ints:
        """Return the predicted rows that have these index labels, or else the last few."""
        if rows is None:
            chosen = self._predicted[-limit:] if limit else self._predicted
        else:
            is_one_label = isinstance(rows, tuple) and self._index.nlevels > 1
            labels = (
                [rows]
                if is_one_label
                else read_list("rows", list(rows) if isinstance(rows, pd.MultiIndex) else rows)
            )
            index = self._index.to_flat_index()
            if unknown := [label for label in labels if label not in index]:
                raise OptionError(
                    f"rows has {listed(map(repr, unknown))}, which the data's index does not. "
                    "Give labels of that index."
                )
            chosen = np.intersect1d(np.flatnonzero(index.isin(labels)), self._predicted)
        if not len(chosen):
            raise OptionError(
                "None of these rows could be predicted, so there is nothing to plot. Give rows of "
                "known units, with the earlier rows that their lags need."
            )
        return chosen

    def plot(self, rows: Any = None, *, ax: Any = None, caveats: bool = True) -> "Figure":
        """Draw a fan chart: the median and the central 50%, 70% and 90% of each distribution.

        Rows that follow units over time get a panel for each of the first twelve units. Other rows
        get a bar each, for the last forty.

        Parameters
        ----------
        rows : label or list of labels, optional
            Of the data's index. By default, all.
        ax : Axes or array of Axes, optional
            Where to draw.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.

        Returns
        -------
        matplotlib.figure.Figure
        """
        chosen = self._choose(rows, limit=None)
        fans = {
            title: pd.DataFrame(self._of_rows(positions).quantile(plots.FAN), axis)
            for title, (positions, axis) in self._rows.series(chosen).items()
        }
        figure = plots.fan_chart(fans, self._outcome, ax)
        return self._with_caveats(figure, caveats, ax)

    def plot_density(
        self, rows: Any = None, *, p: float = 0.05, ax: Any = None, caveats: bool = True
    ) -> "Figure":
        """Plot predictive densities, with the lower tail shaded.

        Parameters
        ----------
        rows : label or list of labels, optional
            Of the data's index. By default, the last six.
        p : float
            The probability of the shaded tail.
        ax : Axes, optional
            Where to draw.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.

        Returns
        -------
        matplotlib.figure.Figure
        """
        chosen = self._choose(rows)
        curves = {"": (self._rows.names(chosen), self._of_rows(chosen))}
        figure = plots.densities(curves, check_share("p", p), self._outcome, ax)
        return self._with_caveats(figure, caveats, ax)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self._formula}; {counted(len(self._index), 'row')}, "
            f"{self.n_crossed:,} crossed; largest miss {brief(self.largest_miss)}>"
        )
