"""The mean function of Yan and Li (2018): least squares on first differences of a basis."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import block_diag

from panelformula._errors import EstimationError
from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups, level_sums
from panelformula.linalg.products import inner, linear_combination
from panelformula.models.npquantreg.limits import MAX_COLUMNS
from panelformula.smoothing.sieves import Sieve, nested_sieves

# The usual choice (Hastie, Tibshirani and Friedman 2009, section 7.10).
_FOLDS = 10
# Observations' worth of error a column, between Akaike's 2 and Schwarz's log n.
_TOLL = 3
# Cells of the basis held at once: 3 MB, so that memory does not grow with the sample.
_CHUNK_CELLS = 400_000
# Columns of one term: eight a side for a surface, four for three regressors.
_MAX_TENSOR = 64
# The rule of thumb of ten observations a coefficient.
_ROWS_A_COLUMN = 10


@dataclass(frozen=True)
class Expansion:
    """A sum of terms, each the tensor product of some regressors' bases.

    `choices` lists each regressor's nested sieves; it is empty for one that is in no term.
    Coefficients always refer to the largest.
    """

    terms: tuple[tuple[int, ...], ...]
    choices: tuple[tuple[Sieve, ...], ...]

    @classmethod
    def plan(
        cls,
        sample: PanelData,
        terms: Sequence[tuple[int, ...]],
        curved: Sequence[int],
        kind: str,
        df: int | None,
    ) -> "Expansion":
        """Lay out the sieves: a line for each regressor that is not `curved`."""
        assert sample.units is not None
        room = (len(sample.outcome) - sample.units.count) // (_ROWS_A_COLUMN * len(terms))
        choices = []
        for j, x in enumerate(sample.regressors):
            depth = max((len(term) for term in terms if j in term), default=0)
            most = min(room, _MAX_TENSOR, MAX_COLUMNS // len(terms)) ** (1 / max(depth, 1)) - 0.999
            size = df if j in curved else 1
            choices.append(tuple(nested_sieves(x, kind, size, int(most))) if depth else ())
        expansion = cls(tuple(terms), tuple(choices))
        if expansion.width > MAX_COLUMNS + 2 * len(terms):
            raise EstimationError(
                f"The basis would have {expansion.width:,} columns, past the limit of "
                f"{MAX_COLUMNS}. Lower df, or use fewer interactions."
            )
        return expansion

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(math.prod(self.choices[j][-1].df + 1 for j in term) for term in self.terms)

    def columns(self, x: Floats) -> Floats:
        """Return the largest basis at these rows."""
        own = {j: each[-1].columns(x[j]) for j, each in enumerate(self.choices) if each}

        def tensor(a: Floats, b: Floats) -> Floats:
            return (a[:, None] * b).reshape(-1, x.shape[1])

        blocks = [reduce(tensor, (own[j] for j in term)) for term in self.terms]
        return blocks[0] if len(blocks) == 1 else np.vstack(blocks)

    def evaluate(self, coefficients: Floats, x: Floats) -> Floats:
        """Return the function with these coefficients, (..., columns), a piece at a time."""
        step = _CHUNK_CELLS // self.width
        values = np.empty((*coefficients.shape[:-1], x.shape[1]))
        for start in range(0, x.shape[1], step):
            rows = slice(start, start + step)
            values[..., rows] = linear_combination(coefficients, self.columns(x[:, rows]))
        return values

    @cached_property
    def _combinations(self) -> list[list[Floats]]:
        return [[sieve.within(each[-1]) for sieve in each] for each in self.choices]

    def restriction(self, picks: Sequence[int]) -> Floats:
        """Return the basis of one pick a regressor, as combinations of the largest."""
        combinations = self._combinations
        return block_diag(
            *(reduce(np.kron, (combinations[j][picks[j]] for j in t)) for t in self.terms)
        )


@dataclass(frozen=True)
class MeanFunction:
    """``m(x) = level + coefficients' basis``, and the residuals net of all effects."""

    coefficients: Floats
    level: float
    picks: tuple[int, ...]
    resid: Floats


def fit_mean(sample: PanelData, expansion: Expansion) -> MeanFunction:
    """Fit the mean function, choosing each regressor's size by cross-validation over units."""
    units = sample.units
    assert units is not None
    y = sample.outcome - sample.outcome.mean()
    runs = list(_runs(units, y, _CHUNK_CELLS // expansion.width))
    effects = _further_effects(sample, y, expansion, runs)
    grams = np.zeros((runs[-1][0] + 1, expansion.width + 1, expansion.width + 1))
    for fold, rows, groups in runs:
        table = np.vstack([expansion.columns(sample.regressors.take(rows, axis=1)), y[rows]])
        for codes, values in zip(sample.effects, effects, strict=True):
            table -= values.take(codes[rows], axis=1)
        steps = np.diff(table, axis=1)
        steps[:, groups.starts[1:] - 1] = 0.0
        grams[fold] += inner(steps, steps)

    picks = _cross_validate(grams, expansion, len(y) - units.count)
    coefficients = _solve(grams.sum(axis=0), expansion.restriction(picks))
    resid = y - expansion.evaluate(coefficients, sample.regressors)
    for codes, values in zip(sample.effects, effects, strict=True):
        effect = (np.append(-coefficients, 1.0) @ values).take(codes)
        resid -= effect - effect.mean()
    own = units.mean(resid)
    resid -= units.spread(own)
    if np.abs(resid).max() <= 1e-9 * np.abs(y).max() + 1e-14 * np.abs(sample.outcome).max():
        raise EstimationError(
            "The curve and fixed effects fit the outcome exactly, so no errors are left to take "
            "quantiles of. Use an outcome that varies, more observations or a lower df."
        )
    return MeanFunction(coefficients, float(sample.outcome.mean() + own.mean()), picks, resid)


def _runs(units: Groups, y: Floats, length: int) -> Iterator[tuple[int, Ints, Groups]]:
    """Yield each fold's number with its rows, about `length` at a time.

    Units are dealt out by the rank of their variance, so that neither their labels nor a
    bootstrap's repeats of one unit can sway the choice.
    """
    variances = units.mean(np.square(y - units.spread(units.mean(y))))
    keys = (variances / (variances.max() or 1.0)).astype(np.float32)
    folds = np.unique(keys, return_inverse=True)[1] % _FOLDS
    for fold in range(folds.max() + 1):
        members = np.flatnonzero(folds == fold)
        breaks = np.flatnonzero(np.diff(np.cumsum(units.sizes[members]) // length)) + 1
        for chosen in np.split(members, breaks):
            yield fold, units.rows(chosen), Groups(units.sizes[chosen])


def _further_effects(
    sample: PanelData, y: Floats, expansion: Expansion, runs: Sequence[tuple[int, Ints, Groups]]
) -> list[Floats]:
    """Return each further effect's values in every column and in `y`, fitted beside the units."""
    layout = sample.layout
    if not layout.effects:
        return []
    sums = np.zeros((expansion.width + 1, layout.n_shared))
    for _, rows, groups in runs:
        table = np.vstack([expansion.columns(sample.regressors.take(rows, axis=1)), y[rows]])
        table -= groups.spread(groups.mean(table))
        pairs = zip(layout.effects, layout.levels, strict=True)
        sums += np.hstack([level_sums(codes[rows], table, size) for codes, size in pairs])
    solve = BlockSolve(layout, sample.weights).solve_shared
    return layout.split(np.array([solve(row) for row in sums]))[1:]


def _solve(grams: Floats, basis: Floats) -> Floats:
    """Regress the last column on combinations of the others, given their cross-products."""
    inverse = np.linalg.pinv(basis.T @ grams[..., :-1, :-1] @ basis, rcond=1e-12, hermitian=True)
    return (basis @ (inverse @ (basis.T @ grams[..., :-1, -1:])))[..., 0]


def _cross_validate(grams: Floats, expansion: Expansion, n: int) -> tuple[int, ...]:
    """Pick one regressor's size at a time, until no change lowers the held-out error.

    That error is noisy, so each column's distance from a cubic costs a few rows' worth of it.
    """
    others, errors = grams.sum(axis=0) - grams, {}

    def error(picks: tuple[int, ...]) -> float:
        if picks not in errors:
            fits = _solve(others, expansion.restriction(picks))
            mix = np.column_stack([-fits, np.ones(len(fits))])
            pairs = zip(expansion.choices, picks, strict=True)
            toll = 1 + _TOLL * sum(abs(each[k].df - 3) for each, k in pairs if len(each) > 1) / n
            errors[picks] = toll * float(np.einsum("fa,fab,fb->", mix, grams, mix))
        return errors[picks]

    best = tuple(min(2, max(len(each) - 1, 0)) for each in expansion.choices)
    while True:
        before = best
        for j, each in enumerate(expansion.choices):
            if len(each) > 1:
                best = min(((*best[:j], k, *best[j + 1 :]) for k in range(len(each))), key=error)
        if best == before:
            return best
