r"""The delta method: standard errors of smooth functions of the estimates (Wooldridge 2010).

.. math:: \operatorname{Var} f(\hat\theta) \approx g' V g, \qquad g = \nabla f(\hat\theta)
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelformula._errors import OptionError
from panelformula._options import read_list
from panelformula._typing import Bools, Floats
from panelformula.base.diagnostics import Diagnostic, Remedy, caveats_among, raise_caveats
from panelformula.inference.estimates import Estimates
from panelformula.inference.expressions import Expression, Function, read_expression
from panelformula.report.numbers import listed

# In standard errors. A central difference is then off by about 1e-8, from rounding or curvature.
_STEP = 1e-4
# The least distance of a denominator from zero, in standard errors. There, a 95% interval for its
# reciprocal misses 7.5% of the time, and always on one side.
_NEAR_ZERO = 4.0
# A reciprocal at that distance leaves its tangent by this many standard errors, as many away.
_REACH = _NEAR_ZERO / 2

_PERCENTILES = Remedy('fit with cov_type="bootstrap" and ask for method="percentile"')


class Derived(NamedTuple):
    """Tidy rows for functions of the estimates, and the reasons to doubt them."""

    table: pd.DataFrame
    diagnostics: Sequence[Diagnostic]


def derive(estimates: Estimates, given: Any, alpha: float, method: str) -> Iterator[Derived]:
    """Yield the rows of an expression, a function, or a list or dict of them."""
    if isinstance(given, Mapping):
        named = [(str(name), function) for name, function in given.items()]
    else:
        named = [("", function) for function in read_list("expression", given)]
    if not named or not all(isinstance(item, str) or callable(item) for _, item in named):
        raise OptionError(
            f"delta_method() takes an expression such as 'exp({estimates.terms[-1]}) - 1', a "
            "function of params, or a dict of them."
        )
    for name, function in named:
        if callable(function):
            names, on_arrays = _read_function(estimates, name, function)
            yield _of_function(estimates, names, on_arrays, alpha, method)
            continue
        expression = read_expression(function, estimates.terms)
        for vector in estimates.vectors():
            yield of_expression(vector, name or function, expression, alpha, method)


def gather(
    parts: Sequence[Derived], inherited: Sequence[str], more: Sequence[Diagnostic] = ()
) -> pd.DataFrame:
    """Join the rows, raise the caveats that are new, and attach them with the `inherited` ones."""
    table = pd.concat([part.table for part in parts], ignore_index=True)
    diagnostics = [*more, *(diagnostic for part in parts for diagnostic in part.diagnostics)]
    raise_caveats(diagnostics)
    table.attrs["caveats"] = (*inherited, *caveats_among(diagnostics))
    return table


def about_row(failure: Diagnostic, name: str, q: float) -> Diagnostic:
    """Point a failed check at one row. Its message says ``{terms}`` where the row is meant."""
    if np.isnan(q):
        return replace(failure, terms=(name,))
    message = failure.message.replace("{terms}", "{terms} at q = {quantiles}")
    return replace(failure, message=message, terms=(name,), quantiles=(q,))


def of_expression(
    vector: Estimates,
    name: str,
    expression: Expression,
    alpha: float,
    method: str,
    subject: str = "The function {terms} is a ratio whose denominator",
) -> Derived:
    """Return an expression's row at one quantile. `subject` names its denominator in a caveat."""
    row = _of_function(vector, [name], expression.value, alpha, method)
    for denominator in expression.denominators if method == "t" else ():
        value, gradient = _linearize(vector, denominator)
        if abs(value[0]) < _NEAR_ZERO * vector.errors_along(gradient)[0]:
            failure = Diagnostic(
                "denominator-near-zero",
                "denominator is far from zero",
                passed=False,
                message=f"{subject} is within {_NEAR_ZERO:g} standard errors of zero. The ratio "
                "could then be far larger than its estimate, so its symmetric confidence interval "
                "is unreliable.",
                remedies=(_PERCENTILES,),
            )
            return Derived(row.table, [about_row(failure, name, quantile_of(vector))])
    return row


def quantile_of(vector: Estimates) -> float:
    """Return the quantile of a lone vector, or NaN if it has none."""
    return vector.labels[0] if vector.axis == "q" else np.nan


def _read_function(
    estimates: Estimates, name: str, function: Callable[..., Any]
) -> tuple[list[str], Function]:
    """Return the names of a user's function's values, and the function on flat arrays."""

    def labelled(flat: Floats) -> pd.Series:
        value = function(estimates.labelled(flat))
        if isinstance(value, pd.DataFrame):
            return pd.Series(np.ravel(value), value.index.repeat(value.shape[1]))
        return pd.Series(value if isinstance(value, Mapping | pd.Series) else np.ravel(value))

    def on_arrays(flat: Floats) -> Any:
        try:
            return labelled(flat).to_numpy(dtype=float)
        except (ArithmeticError, ValueError):
            return np.full(len(values), np.nan)

    try:
        with np.errstate(all="ignore"):
            values = labelled(estimates.values.ravel()).astype(float)
    except (LookupError, AttributeError, TypeError, ValueError, ArithmeticError) as error:
        key = repr(estimates.terms[-1])
        if estimates.several:
            key += f", {estimates.labels[0]!r}"
        raise OptionError(
            f"The function failed on params ({type(error).__name__}: {error}). It must return "
            f"numbers, as 'lambda b: b.loc[{key}]' does."
        ) from error
    if values.empty:
        raise OptionError("The function returned nothing. It must return one number or several.")
    title = name or getattr(function, "__name__", "function").replace("<lambda>", "function")
    unlabelled = isinstance(values.index, pd.RangeIndex)
    by_vector = estimates.several and list(values.index) == list(estimates.labels)
    if by_vector or (unlabelled and len(values) == 1):
        return [title] * len(values), on_arrays
    prefix = f"{title}: " if name or unlabelled else ""
    return [f"{prefix}{key}" for key in values.index], on_arrays


def _of_function(
    estimates: Estimates, names: Sequence[str], function: Function, alpha: float, method: str
) -> Derived:
    """Return a row for each of the function's values. One that spans quantiles has no ``q``."""
    values, gradient = _linearize(estimates, function)
    usable = np.isfinite(values) & np.isfinite(gradient).all(axis=1)
    if not usable.all():
        raise OptionError(
            f"{listed(np.array(names)[~usable])} has no finite value or slope at these estimates. "
            "Look for a division by zero, or the logarithm or root of a negative coefficient."
        )
    involved = (gradient != 0).reshape(len(gradient), *estimates.values.shape)
    uses_uncorrected = (involved & ~estimates.reached).any(axis=(1, 2))
    derived = Estimates.from_covariance(
        names,
        values,
        gradient @ estimates.cov @ gradient.T,
        estimates.least_df(gradient),
        corrected=~uses_uncorrected & estimates.reached.any(),
        draws=_at_draws(estimates, function, involved) if method == "percentile" else None,
    )
    table = derived.table(alpha, method=method)
    if estimates.axis:
        in_vector = involved.any(axis=2) | (len(estimates.values) == 1)
        labels = [estimates.labels[row.argmax()] if row.sum() == 1 else np.nan for row in in_vector]
        table.insert(1, estimates.axis, labels)
    if method == "percentile":
        return Derived(table, [])
    failure = Diagnostic(
        "nonlinear-function",
        "function is nearly linear",
        passed=False,
        message="The confidence interval of {terms} is unreliable, since the formula is far from "
        "linear within two standard errors of the coefficients. A denominator near zero is the "
        "usual cause.",
        remedies=(_PERCENTILES,),
    )
    bent = table[_bent(estimates, function, gradient, derived)].to_dict("records")
    return Derived(table, [about_row(failure, row["term"], row.get("q", np.nan)) for row in bent])


def _at_draws(estimates: Estimates, function: Function, involved: Bools) -> Floats | None:
    """Return the function at each bootstrap draw, (n_draws, 1, r), if there are any."""
    if estimates.draws is None:
        return None
    unidentified = np.isnan(estimates.draws)
    filled = np.where(unidentified, estimates.values, estimates.draws)
    with np.errstate(all="ignore"):
        values = np.array([np.atleast_1d(function(draw.ravel())) for draw in filled], dtype=float)
    values[np.einsum("bkp,rkp->br", unidentified, involved)] = np.nan
    return values[:, None]


def _linearize(estimates: Estimates, function: Function) -> tuple[Floats, Floats]:
    """Return the function's values, (r,), and its gradient by central differences, (r, K p)."""
    point = estimates.values.ravel()
    errors = estimates.errors.ravel()
    with np.errstate(all="ignore"):
        values = np.atleast_1d(function(point))
        gradient = np.zeros((len(values), len(point)))
        for j in np.flatnonzero(errors > 0):
            above = point.copy()
            above[j] += _STEP * errors[j]
            below = point.copy()
            below[j] -= _STEP * errors[j]
            gradient[:, j] = (function(above) - function(below)) / (above[j] - below[j])
    return values, gradient


def _bent(estimates: Estimates, function: Function, gradient: Floats, derived: Estimates) -> Bools:
    """Mark the values that leave their tangent as one estimate moves, and the others with it."""
    bent = np.zeros(len(gradient), dtype=bool)
    for j in np.flatnonzero(gradient.any(axis=0)):
        move = _REACH * estimates.cov[j] / np.sqrt(estimates.cov[j, j])
        for step in (move, -move):
            tangent = derived.values[0] + gradient @ step
            with np.errstate(all="ignore"):
                gap = function(estimates.values.ravel() + step) - tangent
            bent |= ~(np.abs(gap) <= _REACH * derived.errors[0])
    return bent
