"""Columns that add nothing: a named reference in an interaction, and rounded copies of others."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from panelformula._typing import Bools, Floats, Ints
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.columns import Notify, plain
from panelformula.data.types import Design
from panelformula.formula import matrix
from panelformula.formula.evaluate import names_in
from panelformula.formula.reader import Reader, factors_of
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.report.numbers import listed

# Single precision keeps 24 bits, so rounding moves a value by at most this share.
_ROUNDING = 2.0**-24
# What rounding leaves of a column is under half of the largest possible error on average. Twice
# that error is safely above it, and still too little to hold any real variation.
_MARGIN = 2
# Enough values to see that a column is not in single precision, without a pass over all of it.
_GLANCE = 200


def _solve(design: Design) -> BlockSolve | None:
    layout = design.panel_data().layout
    return BlockSolve(layout, np.ones(len(design.y))) if design.effects else None


def without_references(design: Design, notify: Notify) -> Design:
    """Leave out the category that ``Treatment()`` names from the interactions that hold it.

    Every category gets a column when the other variable has no term of its own, as in an event
    study, where the fixed effects take that term's place.
    """
    instruments = design.instruments
    n_exogenous = len(design.terms) - (instruments.n_endogenous if instruments else 0)
    if instruments:
        names = design.terms[:n_exogenous] + instruments.names
        values = [*design.x[:n_exogenous], *instruments.values]
        kept = _beyond_references(design, names, values, notify)[n_exogenous:]
        instruments = replace(
            instruments,
            names=tuple(compress(instruments.names, kept)),
            values=instruments.values[kept],
        )
    kept = _beyond_references(design, design.terms, list(design.x), notify)
    if instruments:
        instruments = replace(instruments, n_endogenous=int(kept[n_exogenous:].sum()))
    terms = tuple(compress(design.terms, kept))
    x = design.x if kept.all() else design.x[kept]
    return replace(design, terms=terms, x=x, instruments=instruments)


def _beyond_references(
    design: Design, names: Sequence[str], values: Sequence[Floats], notify: Notify
) -> Bools:
    """Mark the columns to keep, which are all but the interactions with a named reference.

    Such an interaction stays if it can be estimated and the reference serves another term.
    """
    columns = [design.structure[name] for name in names]
    served = {factor.name for factors in columns for factor in factors if factor.omits_reference}
    references = [
        {f.name for f in factors if f.reference_is_named and f.level == f.reference}
        if len(factors) > 1
        else set()
        for factors in columns
    ]
    is_reference = np.array([bool(variables) for variables in references], dtype=bool)
    if not is_reference.any():
        return ~is_reference
    order = np.argsort(is_reference, kind="stable")
    ordered = np.array([values[place] for place in order])
    estimable = np.empty(len(names), dtype=bool)
    estimable[order] = orthonormalize(ordered, np.ones(len(design.y)), _solve(design)).kept
    is_served = np.array([bool(variables & served) for variables in references])
    if restricted := sorted(compress(names, is_reference & estimable & ~is_served)):
        notify(
            f"{listed(restricted)} is the reference and is fixed at zero, though it could be "
            "estimated. To estimate it, name no reference, or give the other variable a term."
        )
    return ~is_reference | (estimable & is_served)


def _nudged(column: pd.Series) -> pd.Series | None:
    """Move each value as far as rounding may have, if the column has been in single precision."""
    if column.dtype.kind != "f":
        return None
    for part in (column.iloc[:_GLANCE], column):
        values = part.to_numpy(dtype=float, na_value=np.nan)
        with np.errstate(over="ignore"):
            if not np.array_equal(values.astype(np.float32), values, equal_nan=True):
                return None
    # Whole numbers, halves and so on down to sixteenths are exact, and need no rounding.
    rounded = np.isfinite(values) & (16 * values != np.round(16 * values))
    if not rounded.any():
        return None
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(values))
    return pd.Series(values * (1 + _ROUNDING * signs * rounded), name=column.name)


def without_rounding(design: Design, reader: Reader, panel: Panel, rows: Ints | slice) -> Design:
    """Make the columns that are collinear up to single precision exactly so, for the fit to find.

    How much rounding a term carries is found by computing it again from nudged columns.
    """
    recipe, table = design.recipe, reader.table
    names = set().union(*map(names_in, factors_of(recipe.terms).values()))
    found = {name: _nudged(plain(table.column(name))) for name in names if name in table}
    swapped = {name: column for name, column in found.items() if column is not None}
    if not swapped or not design.terms:
        return design
    other = Reader(table.swap(swapped), reader.namespace, reader, quiet=True)
    variables = other.variables(panel, recipe.terms, recipe.states, categorical=recipe.levels)
    x = matrix.encode(design.columns, variables, rows, len(design.y))
    _snap(design, np.nan_to_num(x - design.x, posinf=0.0, neginf=0.0))
    return design


def _snap(design: Design, noise: Floats) -> None:
    """Replace each column that is within `noise` of a sum of earlier ones with that sum."""
    x, n = design.x, len(design.y)
    # A comparison or a bin that the nudge tipped over shows a jump, which is not rounding.
    noise[np.abs(noise) > 0.01 * np.abs(x).max(axis=1, keepdims=True)] = 0.0
    noise = np.sqrt(np.square(noise).sum(axis=1))
    solve = _solve(design)
    left = x - x.mean(axis=1, keepdims=True) * bool(solve or design.terms[0] == "Intercept")
    left = solve.residuals(left) if solve else left
    triangle = np.asarray(np.linalg.qr(left.T, mode="r"))
    kept: list[int] = []
    frame, inverse = np.empty((len(triangle), 0)), np.empty((0, 0))
    for j, column in enumerate(triangle.T):
        along = frame.T @ column
        rest, slopes = column - frame @ along, inverse @ along
        rest -= frame @ (frame.T @ rest)
        length = np.linalg.norm(rest)
        if length <= _MARGIN * np.hypot(noise[j], np.linalg.norm(slopes * noise[kept])):
            x[j] -= left[j] - slopes @ left[kept]
        elif length > _ROUNDING * np.sqrt(n) * x[j].std():
            kept.append(j)
            frame = np.column_stack([frame, rest / length])
            inverse = np.block([[inverse, -slopes[:, None] / length], [0 * slopes, 1 / length]])
