"""Columns that add nothing: a named reference in an interaction, and rounded copies of others."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from panelformula._typing import Floats, Ints
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.columns import Notify, plain
from panelformula.data.types import Design
from panelformula.formula import matrix
from panelformula.formula.evaluate import Variable, names_in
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


def without_references(design: Design, variables: Mapping[str, Variable], notify: Notify) -> Design:
    """Leave out the category that ``Treatment()`` names from the interactions that hold it.

    formulaic gives every category a column when the other variable has no term of its own, as in
    an event study, where the fixed effects take that term's place.
    """
    exogenous = design.terms[: len(design.terms) - _n_endogenous(design)]
    named, honoured = set(), set()
    for name, levels in design.recipe.levels.items():
        coding = variables[name].coding
        base = getattr(coding and coding.contrasts, "base", None)
        parts = [f"{name}[{level}]" for level in levels if level == base]
        own = {t for t in exogenous for part in parts if part in t and t != part}
        named |= own
        honoured |= own if any(f"{name}[T." in term for term in exogenous) else set()
    if not named:
        return design
    order = sorted(range(len(design.terms)), key=lambda j: design.terms[j] in named)
    kept = orthonormalize(design.x[order], np.ones(len(design.y)), _solve(design)).kept
    estimable = {design.terms[j] for j, each in zip(order, kept, strict=True) if each} & named
    if restricted := sorted(estimable - honoured):
        notify(
            f"{listed(restricted)} is the reference and is fixed at zero, though it could be "
            "estimated. To estimate it, name no reference, or give the other variable a term."
        )
    omitted = named - (estimable & honoured)
    places = [j for j, term in enumerate(design.terms) if term not in omitted]
    return replace(
        design,
        terms=tuple(design.terms[j] for j in places),
        x=design.x[places],
        recipe=replace(design.recipe, columns=places),
    )


def _n_endogenous(design: Design) -> int:
    return design.instruments.n_endogenous if design.instruments else 0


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
    size, pooled = len(design.y), not design.effects
    x = matrix.encode(recipe.terms, variables, recipe.levels, rows, size, pooled)[1]
    x = x if recipe.columns is None else x[recipe.columns]
    if x.shape == design.x.shape:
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
