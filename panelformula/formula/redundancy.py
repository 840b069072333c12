"""Columns that add nothing: a named reference in an interaction, and rounded copies of others."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, compress

import numpy as np
import pandas as pd

from panelformula._typing import Bools, Floats, Ints
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.columns import Notify
from panelformula.data.conversion import plain
from panelformula.data.design import Design
from panelformula.data.terms import columns_read
from panelformula.formula import matrix
from panelformula.formula.reader import Reader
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
# A nudge that moves a term by this share of its largest value has tipped a comparison or a bin
# over. That is a jump, and not rounding.
_JUMP = 0.01


def _within(design: Design) -> BlockSolve | None:
    """Return the projection on the fixed effects, if there are any."""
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
        {
            factor.name
            for factor in factors
            if factor.reference_is_named and factor.level == factor.reference
        }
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
    estimable[order] = orthonormalize(ordered, np.ones(len(design.y)), _within(design)).kept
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
    table = reader.table
    names = columns_read(list(chain(*design.columns)))
    nudged = {name: _nudged(plain(table.column(name))) for name in names if name in table}
    swapped = {name: column for name, column in nudged.items() if column is not None}
    if not swapped:
        return design
    recipe = design.recipe
    other = Reader(table.swap(swapped), reader.namespace, reader, quiet=True)
    variables = other.variables(panel, recipe.terms, recipe.states, categorical=recipe.levels)
    x = matrix.encode(design.columns, variables, rows, len(design.y))
    changes = np.nan_to_num(x - design.x, posinf=0.0, neginf=0.0)
    changes[np.abs(changes) > _JUMP * np.abs(design.x).max(axis=1, keepdims=True)] = 0.0
    _snap(design, np.sqrt(np.square(changes).sum(axis=1)))
    return design


def _snap(design: Design, rounding: Floats) -> None:
    """Replace each column that is within rounding of a sum of earlier ones with that sum.

    `rounding`, (p,), is the length of each column's rounding error. Each column is regressed on
    those kept so far, by Gram-Schmidt on the triangle of the columns' QR factorization.
    """
    x = design.x
    within = _within(design)
    has_constant = within is not None or not design.columns[0]
    centred = x - x.mean(axis=1, keepdims=True) if has_constant else x.copy()
    centred = within.residuals(centred) if within else centred
    triangle = np.asarray(np.linalg.qr(centred.T, mode="r"))
    kept: list[int] = []
    # An orthonormal basis of the kept columns, and the matrix that turns them into it.
    basis = np.empty((len(triangle), 0))
    to_basis = np.empty((0, 0))
    for j, column in enumerate(triangle.T):
        coordinates = basis.T @ column
        slopes = to_basis @ coordinates
        residual = column - basis @ coordinates
        residual -= basis @ (basis.T @ residual)
        length = np.linalg.norm(residual)
        if length <= _MARGIN * np.hypot(rounding[j], np.linalg.norm(slopes * rounding[kept])):
            x[j] -= centred[j] - slopes @ centred[kept]
        elif length > _ROUNDING * np.sqrt(len(design.y)) * x[j].std():
            kept.append(j)
            basis = np.column_stack([basis, residual / length])
            to_basis = np.block([[to_basis, -slopes[:, None] / length], [0 * slopes, 1 / length]])
