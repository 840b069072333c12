"""The delta method: standard errors of smooth functions of the coefficients."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelformula._errors import InferenceWarning, OptionError, warn
from panelformula._typing import Bools, Floats
from panelformula.models.quantreg.postestimation.estimates import Estimates
from panelformula.models.quantreg.postestimation.expressions import (
    Expression,
    Function,
    read_expression,
)
from panelformula.report.numbers import listed

# In standard errors. A central difference is then off by about 1e-8, from rounding or curvature.
_STEP = 1e-4
#: The least distance of a denominator from zero, in standard errors. There, a 95% interval for its
#: reciprocal misses 7.5% of the time, and always on one side.
NEAR_ZERO = 4.0
# A reciprocal at that distance leaves its tangent by this many standard errors, as many away.
_REACH = NEAR_ZERO / 2

_ADVICE = 'Take percentiles of bootstrap_draws from a fit with cov_type="bootstrap".'
_RATIO = (
    f"The denominator of {{}} is within {NEAR_ZERO:g} standard errors of zero, so the ratio is "
    f"skewed or unbounded and its confidence interval unreliable. {_ADVICE}"
)
_BENT = (
    "{} is far from linear within two standard errors of the coefficients, as a ratio is whose "
    f"denominator is near zero, so its confidence interval is unreliable. {_ADVICE}"
)


class Derived(NamedTuple):
    """Tidy rows, and for each one a reason to doubt it, in which ``{}`` is the row; or ""."""

    table: pd.DataFrame
    doubts: Sequence[str]


def delta_method(found: Estimates, given: Any, alpha: float) -> Iterator[Derived]:
    """Yield the rows of an expression, a function, or a list or dict of them."""
    if isinstance(given, Mapping):
        named = [(str(name), each) for name, each in given.items()]
    else:
        named = [("", each) for each in (given if isinstance(given, list | tuple) else [given])]
    if not named or not all(isinstance(each, str) or callable(each) for _, each in named):
        raise OptionError(
            f"delta_method() takes an expression such as 'exp({found.terms[-1]}) - 1', a function "
            "of params, or a dict of them."
        )
    for name, each in named:
        if callable(each):
            yield _of_function(found, name, each, alpha)
            continue
        expression = read_expression(each, found.terms)
        for one in found.each():
            yield of_expression(one, name or each, expression, alpha)


def gather(parts: Sequence[Derived], inherited: Sequence[str], more: Sequence[str] = ()) -> Any:
    """Join the rows, raise what is new among their caveats, and attach them all."""
    table = pd.concat([part.table for part in parts], ignore_index=True)
    doubts = pd.Series([doubt for part in parts for doubt in part.doubts])
    caveats = list(more)
    for doubt in filter(None, doubts.unique()):
        rows = table[doubts == doubt]
        quantiles = rows["q"].dropna().unique() if "q" in rows else []
        where = f" at q = {listed(quantiles)}" * bool(len(quantiles))
        caveats.append(doubt.format(listed(rows["term"].unique()) + where))
    for caveat in caveats:
        warn(caveat, InferenceWarning)
    table.attrs["caveats"] = (*inherited, *caveats)
    return table


def of_expression(found: Estimates, name: str, expression: Expression, alpha: float) -> Derived:
    """Return an expression's row at one quantile."""
    table, doubts = _rows(found, [name], expression.value, alpha)
    for denominator in expression.denominators:
        size = found.derive([name], *_linearize(found, denominator))
        if abs(size.params[0]) < NEAR_ZERO * size.errors[0]:
            doubts = [_RATIO]
    return Derived(table, doubts)


def _of_function(
    found: Estimates, name: str, function: Callable[..., Any], alpha: float
) -> Derived:
    def call(flat: Floats) -> pd.Series:
        value = function(found.labelled(flat))
        if isinstance(value, pd.DataFrame):
            return pd.Series(np.ravel(value), value.index.repeat(value.shape[1]))
        return pd.Series(value if isinstance(value, Mapping | pd.Series) else np.ravel(value))

    def nearby(flat: Floats) -> Any:
        try:
            return call(flat).to_numpy(dtype=float)
        except (ArithmeticError, ValueError):
            return np.full(len(first), np.nan)

    try:
        with np.errstate(all="ignore"):
            first = call(found.params.ravel()).astype(float)
    except (LookupError, AttributeError, TypeError, ValueError, ArithmeticError) as error:
        example = f"b.loc[{found.terms[-1]!r}{f', {found.quantiles[0]:g}' * found.several}]"
        raise OptionError(
            f"The function failed on params ({type(error).__name__}: {error}). It must return "
            f"numbers, as 'lambda b: {example}' does."
        ) from error
    if first.empty:
        raise OptionError("The function returned nothing. It must return one number or several.")
    own = name or getattr(function, "__name__", "function").replace("<lambda>", "function")
    bare = len(first) == 1 and isinstance(first.index, pd.RangeIndex)
    if bare or (found.several and list(first.index) == list(found.quantiles)):
        return _rows(found, [own] * len(first), nearby, alpha)
    lead = f"{own}: " * bool(name or isinstance(first.index, pd.RangeIndex))
    return _rows(found, [f"{lead}{key}" for key in first.index], nearby, alpha)


def _rows(found: Estimates, names: Sequence[str], function: Function, alpha: float) -> Derived:
    values, gradient = _linearize(found, function)
    if not (usable := np.isfinite(values) & np.isfinite(gradient).all(axis=1)).all():
        raise OptionError(
            f"{listed(np.array(names)[~usable])} has no finite value or slope at these estimates. "
            "Look for a division by zero, or the logarithm or root of a negative coefficient."
        )
    table = found.tidy(names, values, gradient, alpha)
    bent = _bent(found, function, values, gradient, table["std_error"].to_numpy())
    return Derived(table, [_BENT * bool(each) for each in bent])


def _linearize(found: Estimates, function: Function) -> tuple[Floats, Floats]:
    """Return the function's values, (r,), and its derivatives by central differences."""
    flat, errors = found.params.ravel(), np.sqrt(found.cov.diagonal())
    with np.errstate(all="ignore"):
        values = np.atleast_1d(function(flat))
        gradient = np.zeros((len(values), len(flat)))
        for j in np.flatnonzero(errors > 0):
            up, down = flat.copy(), flat.copy()
            up[j], down[j] = flat[j] + _STEP * errors[j], flat[j] - _STEP * errors[j]
            gradient[:, j] = (function(up) - function(down)) / (up[j] - down[j])
    return values, gradient


def _bent(
    found: Estimates, function: Function, values: Floats, gradient: Floats, errors: Floats
) -> Bools:
    """Mark the values that leave their tangent as a coefficient moves, and the others with it."""
    bent = np.zeros(len(values), dtype=bool)
    for j in np.flatnonzero(gradient.any(axis=0)):
        move = _REACH * found.cov[j] / np.sqrt(found.cov[j, j])
        for step in (move, -move):
            with np.errstate(all="ignore"):
                gap = function(found.params.ravel() + step) - values - gradient @ step
            bent |= ~(np.abs(gap) <= _REACH * errors)
    return bent
