"""Coding evaluated variables into the columns of the design matrix, through formulaic."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C

from panelformula._errors import DataError, FormulaError
from panelformula._typing import Bools, Floats, Ints
from panelformula.data import limits
from panelformula.data.columns import distinct, is_text
from panelformula.data.labels import places
from panelformula.formula.evaluate import Variable


def is_categorical(variable: Variable) -> bool:
    """Say whether a variable is to become dummies."""
    values = variable.values
    if isinstance(values, pd.DataFrame):
        return False
    return bool(variable.coding) or is_text(values) or isinstance(values.dtype, pd.CategoricalDtype)


def present(name: str, variable: Variable) -> Bools:
    """Return the rows on which a variable has a usable value."""
    values = variable.values
    if is_categorical(variable):
        return distinct(values)[0] >= 0
    if isinstance(values, pd.DataFrame):
        return np.isfinite(values.to_numpy()).all(axis=1)
    if values.dtype != np.float64:
        raise DataError(
            f"{name!r} holds dates, durations or intervals, such as {values.min()}, which a model "
            f"cannot use as they are. Write C({name}) for dummies, or convert it to a number."
        )
    return np.isfinite(values.to_numpy())


def levels_in_use(name: str, variable: Variable, rows: Ints | slice) -> pd.Index:
    """Return a categorical variable's levels among `rows`; the first is the reference."""
    values = variable.values
    used = distinct(values.iloc[rows])[1]
    if variable.coding and variable.coding.levels is not None:
        order = pd.Index(list(variable.coding.levels)).unique()
        if len(unlisted := used[~used.isin(order)]):
            raise DataError(f"{name} has the value {unlisted[0]!r}, which its levels= leaves out.")
    elif isinstance(values.dtype, pd.CategoricalDtype):
        return used[np.argsort(values.cat.categories.get_indexer(used))]
    else:
        try:
            order = used.sort_values()
        except TypeError:
            order = used[np.argsort(used.astype(str))]
    return order[order.isin(used)]


def encode(
    terms: Sequence[Term],
    variables: Mapping[str, Variable],
    levels: Mapping[str, pd.Index],
    rows: Ints | slice,
    n_rows: int,
    intercept: bool,
) -> tuple[tuple[str, ...], Floats]:
    """Return the columns' names and values, (p, n). A missing or unknown category gives NaN."""
    _check_size(terms, variables, levels, n_rows)
    columns: dict[str, Any] = {}
    unknown = np.zeros(n_rows, dtype=bool)
    for name, variable in variables.items():
        if name in levels:
            codes, labels = distinct(variable.values.iloc[rows])
            codes = np.append(places(levels[name], labels), -1)[codes]
            unknown |= codes < 0
            values = pd.Series(pd.Categorical.from_codes(np.maximum(codes, 0), levels[name]))
            columns[name] = C(values, variable.coding and variable.coding.contrasts)
        elif isinstance(variable.values, pd.DataFrame):
            columns[name] = {key: v.to_numpy()[rows] for key, v in variable.values.items()}
        else:
            columns[name] = variable.values.to_numpy()[rows]
    names, values = _materialize(terms, columns, n_rows)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise FormulaError(f"Two terms would both be called {twice!r}. Rename the column.")
    start = int(not intercept)
    x = np.array(values[start:], dtype=float, order="C").reshape(len(names) - start, n_rows)
    if unknown.any():
        x[:, unknown] = np.nan
    return tuple(names[start:]), x


def _materialize(
    terms: Sequence[Term], columns: Mapping[str, Any], n_rows: int
) -> tuple[list[str], Any]:
    """Return the coded columns' names and values."""
    if all(isinstance(each, np.ndarray) for each in columns.values()) and all(
        term.degree <= 1 for term in terms
    ):
        # Plain numbers need no coding, which saves two copies of them.
        names = [term.factors[0].expr if term.degree else "Intercept" for term in terms]
        ones = np.broadcast_to(1.0, n_rows)
        return names, [columns.get(name, ones) for name in names]
    looked_up = [
        Term(Factor(f.expr, eval_method="lookup") for f in term.factors) if term.degree else term
        for term in terms
    ]
    spec = ModelSpec(SimpleFormula(looked_up, _ordering="none"), na_action="ignore", output="numpy")
    try:
        with np.errstate(all="ignore"):
            coded = spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context=columns)
    except Exception as error:
        raise FormulaError(f"Cannot code the formula's categories: {error}") from error
    return list(coded.model_spec.column_names), np.asarray(coded).T


def _check_size(
    terms: Sequence[Term],
    variables: Mapping[str, Variable],
    levels: Mapping[str, pd.Index],
    n_rows: int,
) -> None:
    for term in terms:
        if (crossed := sum(factor.expr in levels for factor in term.factors)) > limits.MAX_CROSSED:
            raise FormulaError(
                f"{term} crosses {crossed} categorical variables, past the limit of "
                f"{limits.MAX_CROSSED}. Combine them into one column, or absorb them right of |."
            )
    # A lone category takes as long to code as two do.
    widths = {
        name: max(len(levels[name]), 2) if name in levels else math.prod(variable.values.shape[1:])
        for name, variable in variables.items()
    }
    counts = [math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in terms]
    total = sum(counts)
    if total > limits.MAX_COLUMNS + 1 or total * n_rows > limits.MAX_CELLS:
        widest = terms[counts.index(max(counts))]
        raise FormulaError(
            f"The regressors would take {total:,} columns on {n_rows:,} rows, past the limit of "
            f"{limits.MAX_COLUMNS:,} columns or {limits.MAX_CELLS:,} cells. {widest} alone takes "
            f"{max(counts):,}. If it is a set of dummies, absorb it: move its column right of |."
        )


def separate(
    terms: Sequence[Term], variables: Mapping[str, Variable]
) -> tuple[list[Term], list[tuple[str, ...]]]:
    """Swap interactions of single numeric columns for the columns, and list those terms."""
    kept, products = [], []
    for term in terms:
        parts = [variables[factor.expr] for factor in term.factors] if term.degree else []
        if parts and not any(is_categorical(v) or v.values.ndim > 1 for v in parts):
            products.append(tuple(factor.expr for factor in term.factors))
            kept += [Term([factor]) for factor in term.factors]
        elif len(parts) > 1 and not all(map(is_categorical, parts)):
            raise FormulaError(
                f"{term} would be a straight line and not a curve for each category. Make the "
                "category a 0/1 column and interact that, or fit each one with subset=."
            )
        else:
            kept.append(term)
    return list(dict.fromkeys(kept)), products


def check_magnitudes(names: Sequence[str], columns: Sequence[Floats]) -> None:
    """Raise for values so large or so small that their products leave the range of floats."""
    for name, column in zip(names, columns, strict=True):
        size = max(column.max(), -column.min())
        if size and not 1 / limits.MAX_MAGNITUDE < size < limits.MAX_MAGNITUDE:
            raise DataError(
                f"The largest value of {name} has size {size:.3g}, which is too extreme to compute "
                "with. Rescale it, or make it missing if it is a code for that."
            )
