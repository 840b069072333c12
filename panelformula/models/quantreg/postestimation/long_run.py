r"""Long-run effects: where a dynamic model settles after a lasting change in a regressor.

With :math:`L` the lag operator, the model :math:`a(L) y = \sum_j \rho_j b_j(L) y + \sum_k \beta_k
c_k(L) x` has the steady state

.. math:: \theta = \frac{\sum_k \beta_k c_k(1)}{a(1) - \sum_j \rho_j b_j(1)}

(Pesaran and Smith 1995). The polynomials are read from each column's structure, and from the data
for lags that the user built. If every one of a variable's polynomials vanishes at one, the model is
about that variable's difference, and :math:`1 - L` is first divided out.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from panelformula._errors import OptionError, StaticModelError
from panelformula._typing import Floats
from panelformula.base.delta_method import Derived, about_row, of_expression, quantile_of
from panelformula.base.diagnostics import MATERIAL, Diagnostic, Remedy
from panelformula.data.panel_data import PanelData
from panelformula.data.terms import TermFactor, built_from
from panelformula.formula.sunab import cells_of
from panelformula.inference.estimates import Estimates
from panelformula.inference.expressions import Expression
from panelformula.linalg.groups import Groups, compress, lagged_pairs
from panelformula.models.quantreg.diagnostics import remedies
from panelformula.models.quantreg.diagnostics.diagnose import for_fit
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.mean.lagged_outcomes import calendar_positions, find_lags
from panelformula.report.numbers import listed

# Of a regressor that the user lagged: a year of months.
_LONGEST_LAG = 12
# Of a column's largest value: a few roundings in single precision, as Stata stores a lag.
_SAME_VALUE = 3e-7
# Weights such as three thirds less one leave about 1e-16.
_ROUNDING = 1e-12
_DENOMINATOR = (
    "The long-run effect of {terms} is a ratio, and its denominator (one less the sum of the "
    "lagged outcomes' coefficients)"
)
_UNSTABLE = Diagnostic(
    "no-long-run",
    "shocks die out",
    passed=False,
    message="There is no long-run effect of {terms}, since the lags imply that a shock never dies "
    "out. It is shown as NaN.",
    remedies=(remedies.MODEL_THE_CHANGE, remedies.ADD_PERIOD_EFFECTS),
)


class _Steady(NamedTuple):
    """A sum of lags in the steady state: `weight` times the difference of this `order`."""

    order: int
    weight: float


class _Adjustment(NamedTuple):
    """The speed of adjustment, ``constant - weights @ params``, and the outcome's `lags` in it."""

    constant: float
    weights: Floats
    lags: list[str]

    def speed(self, params: Floats) -> float:
        """Return the speed at these coefficients. It divides every effect."""
        return float(self.constant - self.weights @ params)


def long_run(fit: LabelledFit, estimates: Estimates, alpha: float, method: str) -> list[Derived]:
    """Return a row for each regressor and quantile."""
    adjustment = _adjustment(fit, estimates.terms)
    structure = fit.design.structure
    regressors = [t for t in estimates.terms if structure.get(t) and t not in adjustment.lags]
    if cells := cells_of(fit.design):
        # Each of these dummies lasts for one period.
        regressors = [term for term in regressors if cells.place_of(structure[term]) is None]
    numerators = _sum_over_lags(fit, regressors)
    if not adjustment.lags and len(numerators) == len(regressors):
        raise StaticModelError(
            "The model is static, so its long-run effects are its coefficients. For dynamics, add "
            f"lag({fit.design.outcome}) or lags of a regressor."
        )
    if not numerators:
        raise OptionError("The model has only the outcome's own lags. Add a regressor.")
    rows = []
    for name, by_term in numerators:
        weights = np.array([by_term.get(term, 0.0) for term in estimates.terms])
        effect = Expression(partial(_ratio, weights, adjustment), [adjustment.speed])
        for vector in estimates.vectors():
            row = of_expression(vector, name, effect, alpha, method, _DENOMINATOR)
            if adjustment.speed(vector.values[0]) <= 0:
                row.table.loc[:, "estimate":"conf_high"] = np.nan
                unstable = about_row(_UNSTABLE, name, quantile_of(vector))
                row = Derived(row.table, for_fit(fit, [unstable]))
            rows.append(row)
    return rows


def nickell_diagnostics(fit: LabelledFit, estimates: Estimates) -> list[Diagnostic]:
    r"""Say if uncorrected lags have a bias that matters, about :math:`-(1 + \rho) / T`.

    That is Nickell's (1981) approximation, with :math:`\rho` the sum of the lags' coefficients.
    """
    sample = fit.core.estimator.sample
    adjustment = _adjustment(fit, estimates.terms)
    if fit.core.correction or not adjustment.lags or not sample.absorbs_unit:
        return []
    middle = estimates.vector(len(estimates.values) // 2)
    persistence = 1 - adjustment.speed(middle.values[0])
    bias = (1 + persistence) / sample.mean_length
    return [
        Diagnostic(
            "nickell-bias",
            "lags have no Nickell bias",
            passed=bool(bias < MATERIAL * middle.errors_along(adjustment.weights[None])[0]),
            message="The Nickell bias of {terms} is uncorrected, which makes long-run effects too "
            "small.",
            remedies=(Remedy("use bias_corrected().long_run()"),),
            terms=tuple(adjustment.lags),
        )
    ]


def _ratio(weights: Floats, adjustment: _Adjustment, params: Floats) -> Floats:
    return np.divide(weights @ params, adjustment.speed(params))


def _steady(factor: TermFactor) -> _Steady:
    """Write a factor's lag polynomial as ``(1 - L)**order`` times another, and sum that one."""
    size = sum(map(abs, factor.lags.values()))
    for order in range(len(factor.lags)):
        moment = sum(weight * (-lag) ** order for lag, weight in factor.lags.items())
        if abs(moment) > _ROUNDING * size:
            return _Steady(order, moment / factorial(order))
    return _Steady(0, 0.0)


def _adjustment(fit: LabelledFit, terms: Sequence[str]) -> _Adjustment:
    """Find the outcome's own lags among the terms, and the speed of adjustment that they imply."""
    _refuse_projection(fit)
    design = fit.design
    lags = _lags_of_outcome(fit, terms)
    others = [term for term in terms if term not in lags]
    if nonlinear := built_from(design.structure, others, [design.outcome, *lags]):
        raise OptionError(
            f"The outcome's past enters through {listed(nonlinear)}, so a regressor has no one "
            "long-run effect. Write the one you want for delta_method()."
        )
    # In an error-correction model the change settles at zero, and only the lagged level is left.
    least_order = min([0, *(lag.order for lag in lags.values())])
    lasting = {term: lag.weight for term, lag in lags.items() if lag.order == least_order}
    weights = np.array([lasting.get(term, 0.0) for term in terms])
    return _Adjustment(1.0 if least_order == 0 else 0.0, weights, list(lags))


def _refuse_projection(fit: LabelledFit) -> None:
    """Raise for an outcome that leads every regressor by two periods or more."""

    def newest(factors: Sequence[TermFactor]) -> int:
        return min((min(lags) for factor in factors for lags in factor.reads.values()), default=0)

    design = fit.design
    outcome = newest(design.structure[design.outcome])
    regressors = newest([factor for factors in design.columns for factor in factors])
    if fit.core.horizon or outcome < min(0, regressors - 1):
        raise OptionError(
            f"{design.outcome} is a projection, which has no long run of its own. Fit the outcome "
            "on its lags, or read a long horizon of local_projections()."
        )


def _lags_of_outcome(fit: LabelledFit, terms: Sequence[str]) -> dict[str, _Steady]:
    """Return the terms that are linear in the outcome's past, in the outcome's own units.

    Their order is counted from the outcome's, so the level beside a difference has order -1.
    """
    design = fit.design
    lags = {}
    if data := _in_time_order(fit):
        in_data = find_lags(data)
        for j, weights, carried in zip(
            in_data.columns, in_data.weights, in_data.carried, strict=True
        ):
            if j < len(design.terms):
                lags[design.terms[j]] = _Steady(-int(carried), float(weights.sum()))
    [outcome] = design.structure[design.outcome]
    of_outcome = _steady(outcome)
    for term, factors in zip(design.terms, design.columns, strict=True):
        if _is_one_number(factors) and factors[0].expression == outcome.expression:
            lag = _steady(factors[0])
            order = lag.order - of_outcome.order
            unit = outcome.lags[min(outcome.lags)] if order else of_outcome.weight
            lags[term] = _Steady(order, lag.weight / unit)
    return {term: lags[term] for term in terms if term in lags}


def _is_one_number(factors: Sequence[TermFactor]) -> bool:
    """Say whether a column is one numeric variable, and no product, dummy or spline."""
    return len(factors) == 1 and factors[0].levels is None and factors[0].key is None


def _in_time_order(fit: LabelledFit) -> PanelData | None:
    """Return the sample sorted by unit and period, or None if it has no past to look in."""
    design = fit.design
    data = design.panel_data()
    if data.units is not None:
        return data
    panel = fit.source.panel
    if data.positions is None:
        return None
    # A pooled model takes its units from the index, and with none the data may be one series.
    units = panel.unit.codes[design.rows] if panel.unit else np.zeros_like(design.rows)
    order = np.lexsort((data.positions, units))
    if np.any((np.diff(units[order]) == 0) & (np.diff(data.positions[order]) == 0)):
        return None
    return PanelData(
        data.outcome[order],
        data.regressors[:, order],
        data.weights[order],
        Groups.from_codes(compress(units[order] + 1)),
        positions=data.positions[order],
    )


def _sum_over_lags(fit: LabelledFit, terms: Sequence[str]) -> list[tuple[str, dict[str, float]]]:
    """Return each regressor's name, and the weights of the terms that add up to it.

    A difference dies out, so it is left out if the level is in the model too.
    """
    structure = _with_lags_built_by_hand(fit, terms)
    groups: dict[tuple[tuple[Hashable, ...], tuple[int, ...]], list[str]] = {}
    for term in terms:
        factors = sorted(structure[term], key=lambda factor: factor.expression)
        variables: tuple[Hashable, ...] = tuple(
            (factor.expression, factor.key, factor.level, factor.reference) for factor in factors
        )
        orders = tuple(_steady(factor).order for factor in factors)
        groups.setdefault((variables, orders), []).append(term)

    def dies_out(variables: tuple[Hashable, ...], orders: tuple[int, ...]) -> bool:
        if not any(orders):
            return False
        rivals = (other for same, other in groups if same == variables and other != orders)
        return any(np.all(np.less_equal(other, orders)) for other in rivals)

    sums = []
    for (variables, orders), members in groups.items():
        if dies_out(variables, orders):
            continue
        weights = {term: prod(_steady(f).weight for f in structure[term]) for term in members}
        unshifted = (term for term in members if all(min(f.lags) == 0 for f in structure[term]))
        if any(orders) and (name := next(unshifted, None)):
            # The unit of a lasting change is then that difference, as the formula writes it.
            sums.append((name, {term: weight / weights[name] for term, weight in weights.items()}))
        else:
            sums.append((":".join(map(_steady_name, structure[members[0]])), weights))
    return sums


def _steady_name(factor: TermFactor) -> str:
    """Return a factor's name without its lags and leads."""
    name = factor.label
    for _ in range(_steady(factor).order):
        name = f"diff({name})"
    return name + factor.suffix


def _with_lags_built_by_hand(
    fit: LabelledFit, terms: Sequence[str]
) -> dict[str, tuple[TermFactor, ...]]:
    """Return the terms' factors, with each column that shifts another one written as such."""
    design = fit.design
    structure = {term: design.structure[term] for term in terms}
    numeric = [term for term in terms if _is_one_number(structure[term])]
    data = _in_time_order(fit)
    if data is None or len(numeric) < 2:
        return structure
    columns = data.regressors[[design.terms.index(term) for term in numeric]]
    for copy, source, polynomial in _shifted_copies(data, columns):
        [old] = structure[numeric[copy]]
        [new] = structure[numeric[source]]
        if old.expression == new.expression or len(old.lags) > 1:
            continue
        [(old_lag, old_weight)] = old.lags.items()
        # The old expression is this sum of lags of the new one, wherever it appears.
        in_new = _times(_times(new.lags, polynomial), {-old_lag: 1 / old_weight})
        structure = {
            term: tuple(
                replace(f, expression=new.expression, label=new.label, lags=_times(f.lags, in_new))
                if f.expression == old.expression and f.levels is None
                else f
                for f in factors
            )
            for term, factors in structure.items()
        }
    return structure


def _times(first: Mapping[int, float], second: Mapping[int, float]) -> dict[int, float]:
    """Multiply two polynomials in the lag operator."""
    product: dict[int, float] = {}
    for lag, weight in first.items():
        for further, scale in second.items():
            product[lag + further] = product.get(lag + further, 0.0) + weight * scale
    return product


def _shifted_copies(
    data: PanelData, columns: Floats
) -> Iterator[tuple[int, int, dict[int, float]]]:
    """Yield each column that is a multiple of another's lag or difference.

    With it come that other column, and the weight on each of its lags.
    """
    assert data.units is not None
    positions = calendar_positions(data)
    for lag in range(1, _LONGEST_LAG + 1):
        early, late = lagged_pairs(data.units, positions, lag)
        # A handful of pairs can agree by chance.
        if len(early) < 10:
            continue
        before = columns[:, early]
        now = columns[:, late]
        for copy, source, scale in _multiples(now, before):
            yield copy, source, {lag: scale}
        change = now - before
        for copy, source, scale in _multiples(now, change):
            yield copy, source, {0: scale, lag: -scale}
        for copy, source, scale in _multiples(before, change):
            yield copy, source, {-lag: scale, 0: -scale}


def _multiples(targets: Floats, sources: Floats) -> Iterator[tuple[int, int, float]]:
    """Yield the places of each target and varying source that are in proportion, and the ratio."""
    # A few random sums tell columns apart, in time that does not grow with their square.
    directions = np.random.default_rng(0).random((targets.shape[1], 4)) - 0.5
    sketches = [rows @ directions for rows in (targets, sources)]
    with np.errstate(invalid="ignore"):
        first, second = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in sketches)
    for i, j in np.argwhere(np.abs(first @ second.T) > 1 - 1e-6).tolist():
        target = targets[i]
        source = sources[j]
        ratio = target @ source / (source @ source)
        tolerance = _SAME_VALUE * np.abs(target).max()
        if np.abs(target - ratio * source).max() <= tolerance < np.ptp(target):
            yield i, j, float(ratio)
