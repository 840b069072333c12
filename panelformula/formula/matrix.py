"""Laying out the columns of the design matrix, and coding evaluated variables into them."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms.contrasts import (
    Contrasts,
    CustomContrasts,
    SASContrasts,
    TreatmentContrasts,
)
from formulaic.utils.sentinels import UNSET

from panelformula._errors import DataError, FormulaError
from panelformula._typing import Bools, Floats, Ints
from panelformula.data import limits
from panelformula.data.columns import distinct, is_text
from panelformula.data.labels import place_of, places
from panelformula.data.terms import TermFactor
from panelformula.formula.expressions.evaluate import Variable
from panelformula.formula.parsing import factors_of
from panelformula.report.numbers import listed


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
        order = pd.Index(variable.coding.levels).unique()
        positions = places(order, used)
        if len(unlisted := used[positions < 0].tolist()):
            raise DataError(f"{name} has the value {unlisted[0]!r}, which its levels= leaves out.")
        return order[np.unique(positions)]
    if isinstance(values.dtype, pd.CategoricalDtype):
        return used[np.argsort(places(values.cat.categories, used))]
    try:
        return used.sort_values()
    except TypeError:
        return used[np.argsort(used.astype(str))]


def lay_out(
    terms: Sequence[Term],
    variables: Mapping[str, Variable],
    described: Mapping[str, TermFactor],
    n_rows: int,
) -> dict[str, tuple[TermFactor, ...]]:
    """Return the name and the factors of each column that the terms expand to."""
    levels = {
        name: factor.levels for name, factor in described.items() if factor.levels is not None
    }
    _check_size(terms, variables, levels, n_rows)
    columns = {}
    for product in _full_rank_products(terms, levels):
        choices = [
            _columns_of(described[name], variables[name], reduced) for name, reduced in product
        ]
        # As in R, the first factor's columns vary fastest.
        for backwards in itertools.product(*reversed(choices)):
            name = ":".join(label for label, _ in reversed(backwards)) or "Intercept"
            if name in columns:
                raise FormulaError(f"Two terms would both be called {name!r}. Rename the column.")
            columns[name] = tuple(factor for _, factor in reversed(backwards))
    return columns


def _full_rank_products(
    terms: Sequence[Term], categorical: Collection[str]
) -> list[list[tuple[str, bool]]]:
    """Return each product's variables, and whether each loses a category to avoid collinearity.

    formulaic decides that from the terms alone, so it is shown stand-ins for the variables.
    """
    if not categorical:
        return [[(name, False) for name in factors_of([term])] for term in terms]
    aliases = {name: f"v{place}" for place, name in enumerate(factors_of(terms))}
    names = {alias: name for name, alias in aliases.items()}
    stand_ins = {
        alias: pd.Categorical([0, 1]) if name in categorical else [0.0, 1.0]
        for name, alias in aliases.items()
    }
    aliased = [
        Term(Factor(aliases[factor.expr], eval_method="lookup") for factor in term.factors)
        if term.degree
        else term
        for term in terms
    ]
    spec = ModelSpec(SimpleFormula(aliased, _ordering="none"), na_action="ignore", output="numpy")
    coded = spec.get_model_matrix(pd.DataFrame(stand_ins))
    return [
        [(names[scoped.factor.expr], scoped.reduced) for scoped in product.factors]
        for term in coded.model_spec.structure
        for product in term.scoped_terms
    ]


def _columns_of(
    factor: TermFactor, variable: Variable, reduced: bool
) -> list[tuple[str, TermFactor]]:
    """Return the name and the structure of each column that one variable contributes."""
    name = factor.name
    if isinstance(variable.values, pd.DataFrame):
        return [(f"{name}[{key}]", replace(factor, key=key)) for key in variable.values]
    if factor.levels is None:
        return [(name, factor)]
    levels = factor.levels.tolist()
    if reduced and len(levels) < 2:
        return []
    factor = replace(factor, omits_reference=reduced)
    contrasts = _contrasts(name, variable)
    if isinstance(contrasts, TreatmentContrasts):
        reference = _reference(name, contrasts, factor.levels)
        is_named = contrasts.base is not UNSET
        factor = replace(factor, reference=levels[reference], reference_is_named=is_named)
        prefix = "T." if reduced else ""
        return [
            (f"{name}[{prefix}{level}]", replace(factor, position=position))
            for position, level in enumerate(levels)
            if not (reduced and position == reference)
        ]
    try:
        coding = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
    except (ValueError, TypeError, IndexError) as error:
        raise _no_coding(name) from error
    form = contrasts.get_factor_format(levels, reduced_rank=reduced)
    are_dummies = np.array_equal(coding, np.eye(len(levels)))
    return [
        (
            form.format(name=name, field=key),
            replace(factor, position=position)
            if are_dummies
            else replace(factor, key=key, contrast=values.to_numpy(dtype=float)),
        )
        for position, (key, values) in enumerate(coding.items())
    ]


def _contrasts(name: str, variable: Variable) -> Contrasts:
    """Return the coding that ``C()`` was given, which is by dummies unless it says otherwise."""
    contrasts = variable.coding.contrasts if variable.coding else None
    if contrasts is None:
        return TreatmentContrasts()
    try:
        contrasts = contrasts() if callable(contrasts) else contrasts
        return contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
    except (ValueError, TypeError, IndexError) as error:
        raise _no_coding(name) from error


def _no_coding(name: str) -> FormulaError:
    return FormulaError(
        f"Cannot code the categories of {name}. The second argument of C() is Treatment(level) to "
        "name a reference, another coding such as Sum, or a matrix with a row for each category."
    )


def _reference(name: str, contrasts: TreatmentContrasts, levels: pd.Index) -> int:
    """Return the place of the reference, which may be named by its value or as it is printed."""
    if contrasts.base is UNSET:
        return len(levels) - 1 if isinstance(contrasts, SASContrasts) else 0
    place = place_of(contrasts.base, levels)
    if place < 0:
        raise FormulaError(
            f"The reference {contrasts.base!r} of {name} is not among the categories in the "
            f"sample. Name one of: {listed(map(repr, levels.tolist()), 12)}."
        )
    return place


def encode(
    columns: Sequence[Sequence[TermFactor]],
    variables: Mapping[str, Variable],
    rows: Ints | slice,
    n_rows: int,
) -> Floats:
    """Return the columns' values on `rows`, (p, n). A missing or unknown category gives NaN."""
    levels = {
        factor.name: factor.levels
        for factor in itertools.chain(*columns)
        if factor.levels is not None
    }
    codes = {}
    for name, known in levels.items():
        label_codes, labels = distinct(variables[name].values.iloc[rows])
        codes[name] = np.append(places(known, labels), -1)[label_codes]

    def values_of(factor: TermFactor) -> Any:
        if factor.levels is None:
            values = variables[factor.name].values
            if isinstance(values, pd.DataFrame) and factor.key not in values:
                raise FormulaError(f"On these data, {factor.name} has no column {factor.key!r}.")
            return (values if values.ndim == 1 else values[factor.key]).to_numpy()[rows]
        if factor.contrast is None:
            return codes[factor.name] == factor.position
        return factor.contrast[codes[factor.name]]

    x = np.empty((len(columns), n_rows))
    with np.errstate(all="ignore"):
        for column, factors in zip(x, columns, strict=True):
            column[:] = values_of(factors[0]) if factors else 1.0
            for factor in factors[1:]:
                column *= values_of(factor)
    for category in codes.values():
        x[:, category < 0] = np.nan
    return x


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
    kept = []
    products = []
    for term in terms:
        parts = [variables[factor.expr] for factor in term.factors] if term.degree else []
        if parts and not any(is_categorical(part) or part.values.ndim > 1 for part in parts):
            products.append(tuple(factor.expr for factor in term.factors))
            kept += [Term([factor]) for factor in term.factors]
        elif len(parts) > 1 and not all(map(is_categorical, parts)):
            raise FormulaError(
                f"{term} would be a straight line and not a curve for each category. Make the "
                "category a 0/1 column and interact that, or fit each one with subset=."
            )
        else:
            kept.append(term)
    # To formulaic a column called 1 equals the intercept, but its degree differs.
    return list({(term, term.degree): term for term in kept}.values()), products


def check_magnitudes(names: Sequence[str], columns: Sequence[Floats]) -> None:
    """Raise for values so large or so small that their products leave the range of floats."""
    for name, column in zip(names, columns, strict=True):
        size = max(column.max(), -column.min())
        if size and not 1 / limits.MAX_MAGNITUDE < size < limits.MAX_MAGNITUDE:
            raise DataError(
                f"The largest value of {name} has size {size:.3g}, which is too extreme to compute "
                "with. Rescale it, or make it missing if it is a code for that."
            )
