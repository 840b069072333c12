"""`Backtest`: a model's forecasts through time, and how good they were."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._typing import Floats, Ints
from panelformula.base.diagnostics import Diagnostic, Remedy, summary_lines
from panelformula.base.results import Checked
from panelformula.data.design import Design, Grouping, Timeline
from panelformula.linalg.groups import level_sums
from panelformula.models.quantreg.forecasting import plots, scores
from panelformula.models.quantreg.forecasting.predictive import FEWEST_QUANTILES
from panelformula.models.quantreg.forecasting.skew_t import fit_skew_t
from panelformula.report.numbers import Number, counted, listed, number
from panelformula.report.record import Table
from panelformula.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Record:
    """The forecasts that were made.

    Attributes
    ----------
    design, places
        The whole sample, and where in it the n observations that were forecast lie.
    unit
        The unit of every row of the data, if there are units.
    forecasts, benchmarks : (K, n) arrays
    n_skipped
        The observations from the start on that could not be forecast.
    """

    formula: str
    estimator: str
    design: Design
    unit: Grouping | None
    quantiles: tuple[float, ...]
    horizon: int
    places: Ints
    forecasts: Floats
    benchmarks: Floats
    n_skipped: int
    checks: Sequence[Diagnostic]


class Backtest(Checked):
    """Forecasts that used nothing from the future, from ``model.backtest(q, start=...)``."""

    def __init__(self, record: Record) -> None:
        self._record = record
        design = record.design
        assert design.time is not None
        self._time: Timeline = design.time.on_rows(record.places)
        self._outcomes = design.y[record.places]
        weights = np.ones(len(design.y)) if design.weights is None else design.weights
        self._weights = weights[record.places]

    @property
    def nobs(self) -> int:
        """The number of observations that were forecast."""
        return len(self._outcomes)

    @property
    def n_skipped(self) -> int:
        """The number of observations from the start on that could not be forecast."""
        return self._record.n_skipped

    @property
    def horizon(self) -> int:
        """How many periods after its row's date an outcome is known."""
        return self._record.horizon

    @cached_property
    def _pits(self) -> Floats | None:
        record = self._record
        if len(record.quantiles) < FEWEST_QUANTILES:
            return None
        skew_t = fit_skew_t(np.sort(record.forecasts.T, axis=1), record.quantiles)
        return skew_t.cdf(self._outcomes[:, None])[:, 0]

    @property
    def forecasts(self) -> pd.DataFrame:
        """A row for each observation that was forecast, on the data's own index.

        The columns are ``unit`` if there is one, ``period``, ``outcome``, and the forecast under
        each quantile, such as ``0.05``. With four quantiles or more, ``pit`` is the predictive
        distribution function at the outcome.
        """
        table = self._labelled(self._record.forecasts)
        return table if self._pits is None else table.assign(pit=self._pits)

    @property
    def benchmarks(self) -> pd.DataFrame:
        """The benchmark's forecasts, laid out as `forecasts`: each unit's own past quantiles."""
        return self._labelled(self._record.benchmarks)

    def _labelled(self, forecasts: Floats) -> pd.DataFrame:
        record = self._record
        rows = record.design.rows[record.places]
        columns: dict[Any, Any] = {}
        if record.unit:
            columns["unit"] = record.unit.labels.to_flat_index()[record.unit.codes[rows]]
        columns["period"] = self._time.labels[self._time.codes]
        columns["outcome"] = self._outcomes
        columns |= dict(zip(record.quantiles, forecasts, strict=True))
        return pd.DataFrame(columns).set_axis(record.design.index[rows])

    def tidy(self) -> pd.DataFrame:
        """Return the scores, with a row for each quantile.

        Returns
        -------
        pandas.DataFrame
            ``q``; the mean pinball ``loss``, and that of the ``benchmark``; the ``skill``, one less
            their ratio; the ``coverage``, the share of outcomes at or below the forecast; and two
            p-values. A small ``skill_p_value`` says that the model beats the benchmark, and a small
            ``coverage_p_value`` that its coverage is not q.
        """
        record = self._record
        scored = scores.score(
            self._outcomes,
            record.forecasts,
            record.benchmarks,
            np.array(record.quantiles),
            self._weights,
            self._time.positions[self._time.codes],
            max(record.horizon, 1),
        )
        return pd.DataFrame({"q": record.quantiles, **scored._asdict()})

    @cached_property
    def _diagnostics(self) -> list[Diagnostic]:
        design = self._record.design
        stretches = scores.count_stretches(self._time.positions, max(self.horizon, 1))
        diagnostics = [
            *self._record.checks,
            Diagnostic(
                "backtest-too-short",
                "enough periods were forecast",
                passed=stretches >= scores.FEWEST_STRETCHES,
                message=f"Forecasts for {counted(len(self._time.labels), 'period')} are too few to "
                "tell skill from the luck of common shocks, so there are no p-values. The tests "
                f"need {scores.FEWEST_STRETCHES * max(self.horizon, 1)} periods at this horizon.",
                remedies=(Remedy("start earlier"), Remedy("use a longer panel")),
                statistic=stretches,
            ),
        ]
        concurrent = [
            factor.name
            for factors in design.columns
            for factor in factors
            if any(0 in lags for name, lags in factor.reads.items() if name != self._time.name)
        ]
        if concurrent and not self.horizon:
            note = Diagnostic.note(
                "regressors-taken-as-known",
                "The outcome has no lead, so a forecast takes its own period's {terms} as known.",
                remedies=(Remedy("to forecast ahead, put the outcome in lead()"),),
                terms=tuple(dict.fromkeys(concurrent)),
            )
            diagnostics.append(note)
        return diagnostics

    def summary(self) -> Summary:
        """Return the scores and tests, with how they were made and what to beware of."""
        record = self._record
        time = self._time
        first, last = time.labels[[0, -1]].astype(str)
        made = f"{self.nobs:,}, in {counted(len(time.labels), 'period')} of {time.name}"
        made += f" from {first} to {last}"
        if self.n_skipped:
            made += f"; {self.n_skipped:,} more could not be made"
        gap = counted(max(self.horizon, 1), "period")
        whose = f"each {record.unit.name}'s own" if record.unit else "the outcome's"
        facts = [
            ("Formula", record.formula),
            ("Estimator", record.estimator),
            ("Forecasts", made),
            ("Refits", f"for each period, on the observations at least {gap} earlier"),
            ("Benchmark", f"{whose} quantile over the same observations"),
            ("Tests", "on the means by period, with Driscoll-Kraay standard errors"),
        ]
        header = ["q", "loss", "benchmark", "skill", "p (no skill)", "coverage", "p (equals q)"]
        rows = [
            [
                Number(q),
                number(loss),
                number(benchmark),
                *(number(share, 3, 1.0) for share in shares),
            ]
            for q, loss, benchmark, *shares in self.tidy().itertuples(index=False)
        ]
        notes = summary_lines(self._diagnostics)
        return Summary("Backtest of quantile forecasts", facts, [Table([header], rows)], notes)

    def plot(self, *, ax: Any = None, caveats: bool = True) -> "Figure":
        """Plot how skill and coverage built up over time, and a histogram of the PITs if any.

        Parameters
        ----------
        ax : Axes or array of Axes, optional
            Where to draw. A single one gets the skill alone.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.

        Returns
        -------
        matplotlib.figure.Figure
        """
        record = self._record
        quantiles = np.array(record.quantiles)

        def running(values: Floats) -> pd.DataFrame:
            sums = level_sums(self._time.codes, values * self._weights).cumsum(axis=1)
            return pd.DataFrame(sums.T, self._time.labels.rename(self._time.name), quantiles)

        losses = running(scores.pinball_loss(self._outcomes, record.forecasts, quantiles))
        benchmark = running(scores.pinball_loss(self._outcomes, record.benchmarks, quantiles))
        gains = (benchmark - losses) / benchmark.iloc[-1]
        hits = (self._outcomes <= record.forecasts).astype(float)
        figure = plots.backtest(running(hits) / running(np.ones_like(hits)), gains, self._pits, ax)
        return self._with_caveats(figure, caveats, ax)

    def __repr__(self) -> str:
        record = self._record
        return (
            f"<{type(self).__name__}: {record.formula}; q = {listed(record.quantiles, 20)}; "
            f"{counted(self.nobs, 'forecast')}>"
        )
