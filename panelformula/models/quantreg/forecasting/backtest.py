"""Forecasts as they could have been made at the time.

Each refit is given a copy of the data that ends at the forecast's date, so no step of it, whether a
transform, a bandwidth or a fixed effect, can see what came later.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelformula._errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    OptionError,
    PanelFormulaError,
    muted,
)
from panelformula._options import as_python, check_count, is_several
from panelformula._typing import Floats, Ints
from panelformula.base.diagnostics import Diagnostic, Remedy
from panelformula.data.calendar.clock import OFF
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.design import Design, Timeline
from panelformula.data.labels import place_of
from panelformula.data.terms import columns_read
from panelformula.formula.source import Source
from panelformula.inference.covariances.base import Uncertainty
from panelformula.inference.covariances.cluster import Cluster
from panelformula.inference.resampling import Bootstrap, run_each
from panelformula.linalg.groups import Groups, constant_within, lagged_pairs
from panelformula.models.quantreg.binding import Binding, bind
from panelformula.models.quantreg.estimators.base import Estimator, Tuning
from panelformula.models.quantreg.factors.options import Factors
from panelformula.models.quantreg.fit import Fit
from panelformula.models.quantreg.fit_options import bind_covariance
from panelformula.models.quantreg.forecasting.backtest_results import Backtest, Record
from panelformula.models.quantreg.forecasting.predictive import require_forecasts
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.plan import Plan
from panelformula.report.numbers import counted

# The longest lead that is looked for in an outcome that was led by hand: two years of months.
_LONGEST_HIDDEN_LEAD = 24
# A share that equals q on paper can fall short of it by rounding.
_ROUNDING = 1e-9
# Leaving out more than this share of the observations could hide a whole tail.
_FEW_SKIPPED = 0.05


class Refit(NamedTuple):
    """A model apart from its data."""

    method: type[Estimator]
    factors: Factors | None
    quantiles: tuple[float, ...]
    tuning: Tuning

    def on(self, source: Source) -> LabelledFit:
        """Fit just enough to predict from, with none of the standard errors or checks."""
        binding = bind(source, self.method, self.factors)
        estimator = binding.estimator
        unused = bind_covariance(Cluster, binding.design, estimator, None, Bootstrap.of(2, 0))
        plan = Plan(self.quantiles, self.tuning, unused)
        [estimates] = plan.estimate([estimator])
        params = np.array([estimate.params for estimate in estimates])
        fit = Fit(
            estimator=estimator,
            plan=plan,
            estimates=estimates,
            params=params,
            uncertainty=Uncertainty.of(np.broadcast_to(np.nan, params.shape * 2), np.nan, np.nan),
            converged=np.array([estimate.converged for estimate in estimates]),
            corrected=np.zeros_like(estimator.kept),
        )
        return LabelledFit(None, source, binding, fit)


def run_backtest(
    source: Source,
    binding: Binding,
    refit: Refit,
    start: Any,
    horizon: Any,
    n_jobs: Any,
    progress: Any,
) -> Backtest:
    """Forecast every period from `start` on. The options are those of ``model.backtest()``."""
    design = binding.design
    require_forecasts(binding.estimator, "backtest()")
    if refit.factors and refit.factors.count != 0:
        raise OptionError(
            "backtest() cannot use estimated factors or averages: their values in a period are not "
            "known until its outcomes are. Leave out factors=, or name observed ones."
        )
    source.require_order("backtest()")
    if design.time is None:
        raise DataError("backtest() needs every observation's period. Drop those with none.")
    _refuse_period_effects(design, design.time)
    (outcome,) = design.structure[design.outcome]
    lead = max(0, -min((min(lags) for lags in outcome.reads.values()), default=0))
    horizon = lead if horizon is None else check_count("horizon", horizon)
    if horizon < lead:
        raise OptionError(
            f"horizon={horizon} is shorter than the outcome's own lead of {lead}, so the refits "
            "would see the future. Leave it out."
        )
    _refuse_leads(design, horizon - lead)

    read = set().union(*map(columns_read, design.columns))
    sees_today = lead > 0 or read.isdisjoint(outcome.reads)
    forecaster = _Forecaster(source, design, refit, sees_today, max(horizon, 1))
    first = _first_period(start, source.panel, design.time, forecaster.gap)
    periods = range(first, len(design.time.labels))
    rounds = run_each(forecaster, periods, n_jobs, progress, "Backtest")
    places = np.concatenate([each_round.places for each_round in rounds])
    forecasts = np.hstack([each_round.forecasts for each_round in rounds])
    benchmarks = np.hstack([each_round.benchmarks for each_round in rounds])
    made = np.flatnonzero(np.isfinite(forecasts + benchmarks).all(axis=0))
    if not len(made):
        raise DataError(
            "No observation could be forecast. Each has a unit, category or fixed effect that no "
            "earlier period has, or a regressor that is known only later. Remove such terms."
        )
    made = made[np.argsort(places[made])]
    checks = [
        _check_hidden_lead(source, design, horizon, lead),
        *_check_refits(rounds, len(places) - len(made), len(places)),
    ]
    record = Record(
        formula=source.formula.text,
        estimator=binding.estimator.title,
        design=design,
        unit=source.panel.unit,
        quantiles=refit.quantiles,
        horizon=horizon,
        places=places[made],
        forecasts=forecasts[:, made],
        benchmarks=benchmarks[:, made],
        n_skipped=len(places) - len(made),
        checks=checks,
    )
    return Backtest(record)._announced()


class _Round(NamedTuple):
    """One period's forecasts and benchmarks, (K, m), for m places in the whole sample."""

    places: Ints
    forecasts: Floats
    benchmarks: Floats
    converged: bool
    left_out: list[str]


@dataclass(frozen=True)
class _Forecaster:
    """Forecasts the observations of one period.

    Attributes
    ----------
    design
        The whole sample, which says only what there is to forecast.
    sees_today
        Whether a refit is given the rows of the period itself. It is not if they hold the outcomes
        to be forecast, and a regressor such as ``lag(y) - y.mean()`` could learn from those.
    gap
        How many periods before the forecast the last observation of a refit lies.
    """

    source: Source
    design: Design
    refit: Refit
    sees_today: bool
    gap: int

    def __call__(self, period: int) -> _Round:
        time = self.design.time
        assert time is not None
        try:
            with muted():
                return self._forecast(np.flatnonzero(time.codes == period))
        except PanelFormulaError as error:
            advice = " A later start= gives it more periods to fit on."
            if isinstance(error, FormulaError | OptionError):
                advice = ""
            raise type(error)(
                f"In the refit for {time.name} = {time.labels[period]}: {error}{advice}"
            ) from error

    def _forecast(self, places: Ints) -> _Round:
        panel = self.source.panel
        assert panel.time is not None
        rows = self.design.rows[places]
        dates = np.where(panel.time.codes >= 0, panel.time.positions[panel.time.codes], np.inf)
        today = dates[rows[0]]
        known = dates <= today if self.sees_today else dates < today
        fit = self.refit.on(self.source.as_of(known, dates <= today - self.gap))
        training_rows = np.flatnonzero(known)[fit.design.rows]
        self._require_same_outcome(training_rows, fit.design.y)

        quantiles = np.array(self.refit.quantiles)
        so_far = np.flatnonzero(dates <= today)
        predicted = fit.predict(range(len(quantiles)), self.source.reader.table.take(so_far))
        # Rows with no unit count as one more unit.
        units = panel.unit.codes + 1 if panel.unit else np.zeros(len(dates), dtype=np.int64)
        weights = np.ones(len(training_rows)) if fit.design.weights is None else fit.design.weights
        return _Round(
            places,
            predicted.to_numpy()[np.searchsorted(so_far, rows)].T,
            _unit_quantiles(fit.design.y, weights, units[training_rows], quantiles, units[rows]),
            bool(fit.core.converged.all()),
            list(fit.dropped.columns),
        )

    def _require_same_outcome(self, rows: Ints, refitted: Floats) -> None:
        """Raise if the outcome of these rows of the data changes as later periods arrive."""
        final = np.full(len(self.design.index), np.nan)
        final[self.design.rows] = self.design.y
        if np.any(np.abs(final[rows] - refitted) > _ROUNDING * np.abs(refitted).max()):
            raise FormulaError(
                f"The outcome {self.design.outcome} is computed from the whole sample, later "
                "periods included, so there is no fixed target to forecast. Use the outcome "
                "without centring, scaling or ranking it."
            )


def _unit_quantiles(
    values: Floats, weights: Floats, units: Ints, quantiles: Floats, wanted: Ints
) -> Floats:
    """Return the smallest value whose weighted share in a unit reaches each quantile.

    The answer has a row for each quantile and a column for each of the `wanted` units. It is NaN
    for a unit that has no values.
    """
    order = np.lexsort([values, units])
    totals = np.bincount(units, weights, wanted.max() + 1)
    # Each unit's shares add up to one, so that a light unit is not lost in the others' rounding.
    running_share = np.cumsum(weights[order] / totals[units[order]])
    units_before: Ints = np.cumsum(totals > 0) - (totals > 0)
    targets = units_before[wanted] + quantiles[:, None] - _ROUNDING
    ranks = np.minimum(np.searchsorted(running_share, targets), len(order) - 1)
    return np.where(totals[wanted] > 0, values[order[ranks]], np.nan)


def _refuse_period_effects(design: Design, time: Timeline) -> None:
    """Raise for fixed effects or dummies whose every level belongs to one period."""
    names = [effect.name for effect in design.effects if constant_within(effect.codes, time.codes)]
    names += [
        factor.name
        for factors in design.columns
        for factor in factors
        if factor.levels is not None
        and time.name in factor.reads
        and len(factor.levels) >= len(time.labels)
    ]
    if names:
        raise FormulaError(
            f"backtest() cannot use the period effects of {names[0]}: a period's effect is not "
            "known until its outcomes are. Remove them, or put in their place a trend or a "
            "variable that is observed in time."
        )


def _refuse_leads(design: Design, hidden_lead: int) -> None:
    """Raise for a regressor that reads the future. The outcome's column may hold a lead itself."""
    (outcome,) = design.structure[design.outcome]
    column_leads = dict.fromkeys(outcome.reads, hidden_lead) if len(outcome.reads) == 1 else {}
    for factor in (factor for factors in design.columns for factor in factors):
        ahead = max(
            (column_leads.get(column, 0) - min(lags) for column, lags in factor.reads.items()),
            default=0,
        )
        if ahead > 0:
            raise FormulaError(
                f"The regressor {factor.name} looks {counted(ahead, 'period')} ahead, so it is not "
                "known when the forecast is made. Remove it, or lag it."
            )


def _first_period(start: Any, panel: Panel, time: Timeline, gap: int) -> int:
    """Return the code of the first period to forecast, by default the one halfway through."""
    n_periods = len(time.labels)
    earliest = int(np.searchsorted(time.positions, time.positions[0] + gap))
    if earliest == n_periods:
        raise DataError(
            f"The sample has {counted(n_periods, 'period')}, too few to fit on some and forecast "
            "others at this horizon. Use a longer panel or a shorter horizon."
        )
    if start is None:
        return (earliest + n_periods) // 2
    first = -1 if is_several(start) else _place_on_calendar(as_python(start), panel, time)
    if not earliest <= first < n_periods:
        raise OptionError(
            f"start={start!r:.80} is outside the periods that can be forecast. Give a value of "
            f"{time.name!r} from {' to '.join(time.labels[[earliest, -1]].astype(str))}, late "
            "enough to leave some periods before it to fit on."
        )
    return first


def _place_on_calendar(start: Any, panel: Panel, time: Timeline) -> int:
    """Return the code of the first period from `start` on, however that is spelt, or else -1."""
    if (place := place_of(start, time.labels)) >= 0:
        return place
    with suppress(ValueError, TypeError):
        if isinstance(time.labels, pd.PeriodIndex) and not isinstance(start, Real):
            start = pd.Period(start, time.labels.freq)
        elif isinstance(time.labels, pd.DatetimeIndex) and isinstance(start, str | pd.Period):
            start = pd.Period(start).start_time.tz_localize(time.labels.tz)
        placed = Panel(None, pd.Series([start, *time.labels], name=time.name), fitted=panel)
        assert placed.time is not None
        tick, *ticks = np.append(placed.ticks, OFF)[placed.time.codes]
        if tick != OFF:
            return int(np.searchsorted(ticks, tick))
    return -1


def _check_hidden_lead(source: Source, design: Design, horizon: int, lead: int) -> Diagnostic:
    """Look for an outcome that was led before the formula saw it, by more than the refits allow.

    Such an outcome equals a regressor some periods on, or is missing from the data's last periods.
    """
    time = design.time
    assert time is not None and source.panel.time is not None
    apparent = 0
    (outcome,) = design.structure[design.outcome]
    table = source.reader.table
    columns = [table.column(name) for name in outcome.reads if name in table]
    if columns and not lead:
        codes = source.panel.time.codes
        filled = np.all([column.notna() for column in columns], axis=0) & (codes >= 0)
        positions = source.panel.time.positions
        apparent = int(positions[-1] - positions[codes[filled].max()])
    unit = source.panel.unit
    units = unit.codes[design.rows] + 1 if unit else np.zeros(len(design.y), dtype=np.int64)
    dates = time.positions[time.codes]
    order = np.lexsort([dates, units])
    groups = Groups.from_codes(np.unique(units[order], return_inverse=True)[1])
    for shift in range(2, _LONGEST_HIDDEN_LEAD + 1):
        early, late = (order[rows] for rows in lagged_pairs(groups, dates[order], shift))
        outcomes = design.y[early]
        varies = len(early) > 1 and np.ptp(outcomes) > 0
        if varies and any(np.array_equal(outcomes, regressor[late]) for regressor in design.x):
            apparent = max(apparent, shift)
            break
    return Diagnostic(
        "outcome-led-by-hand",
        "refits use only outcomes that were known",
        passed=apparent <= max(horizon, 1),
        message="The outcome seems to be known only {statistic:.0f} periods after its row's date, "
        "as one that was shifted before the fit would be. If so, the refits saw the future and the "
        "scores are too good.",
        remedies=(Remedy(f"pass horizon={apparent}"), Remedy("write the lead in the formula")),
        statistic=apparent,
    )


def _check_refits(rounds: list[_Round], n_skipped: int, n_due: int) -> Iterator[Diagnostic]:
    """Report the refits that did not converge or lost a term, and the forecasts not made."""
    n_failed = sum(not each_round.converged for each_round in rounds)
    yield Diagnostic(
        "not-converged",
        "solver converged",
        passed=not n_failed,
        message="The solver stopped short of its tolerance in {statistic:.0f} of the refits.",
        remedies=(Remedy("raise maxiter="),),
        statistic=n_failed,
        category=ConvergenceWarning,
    )
    if left_out := Counter(term for each_round in rounds for term in each_round.left_out):
        yield Diagnostic.note(
            "refits-lost-terms",
            "Up to {statistic:.0f} refits could not yet estimate {terms}, so their forecasts "
            "come from the other terms alone.",
            terms=tuple(left_out),
            statistic=max(left_out.values()),
        )
    yield Diagnostic(
        "forecasts-not-made",
        "nearly all observations were forecast",
        passed=n_skipped <= _FEW_SKIPPED * n_due,
        message=f"{n_skipped:,} of {n_due:,} observations could not be forecast, since no earlier "
        "period had their unit, their category or their value of a spline. The scores leave them "
        "out, and they may be the hard ones.",
        remedies=(Remedy("start later"), Remedy("remove the terms that take new values")),
        statistic=n_skipped,
    )
