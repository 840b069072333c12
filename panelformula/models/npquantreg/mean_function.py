r"""The mean function: least squares on first differences of a basis (Yan and Li 2018, section 2).

.. math:: y_{it} - y_{i,t-1} = [b(x_{it}) - b(x_{i,t-1})]' \beta + e_{it} - e_{i,t-1}
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
from scipy.linalg import block_diag

from panelformula._errors import EstimationError
from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups, level_sums
from panelformula.linalg.products import inner, linear_combination
from panelformula.smoothing.sieves import Sieve, nested_sieves

#: Cross-validation inverts ten matrices of this order for each candidate size.
MAX_COLUMNS = 600
# The usual choice (Hastie, Tibshirani and Friedman 2009, section 7.10).
_FOLDS = 10
# Observations' worth of error for each column, between Akaike's 2 and Schwarz's log n.
_PENALTY = 3
# Cells of the basis held at once: 3 MB, so that memory does not grow with the sample.
_CHUNK_CELLS = 400_000
# Columns of one term: eight a side for a surface, four for three regressors.
_MAX_TENSOR = 64
# The rule of thumb of ten observations for each coefficient.
_OBSERVATIONS_PER_COLUMN = 10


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
        n_differences = len(sample.outcome) - sample.units.count
        supported = n_differences // (_OBSERVATIONS_PER_COLUMN * len(terms))
        columns_per_term = min(supported, _MAX_TENSOR, MAX_COLUMNS // len(terms))
        choices = []
        for j, x in enumerate(sample.regressors):
            dimension = max((len(term) for term in terms if j in term), default=0)
            # One column of each side is the constant. The 0.001 guards against a root's rounding.
            largest_df = int(columns_per_term ** (1 / max(dimension, 1)) - 0.999)
            given_df = df if j in curved else 1
            choices.append(tuple(nested_sieves(x, kind, given_df, largest_df)) if dimension else ())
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
        return sum(map(self._term_width, self.terms))

    def _term_width(self, term: tuple[int, ...]) -> int:
        return math.prod(self.choices[j][-1].df + 1 for j in term)

    def terms_with(self, regressor: int) -> Iterator[tuple[tuple[int, ...], slice]]:
        """Yield each term that holds this regressor, with the positions of its columns."""
        start = 0
        for term in self.terms:
            stop = start + self._term_width(term)
            if regressor in term:
                yield term, slice(start, stop)
            start = stop

    def term_columns(self, term: tuple[int, ...], x: Floats) -> Floats:
        """Return all the products of one term's largest bases, (n_columns, n)."""
        bases = (self.choices[j][-1].columns(x[j]) for j in term)
        return reduce(lambda left, right: (left[:, None] * right).reshape(-1, x.shape[1]), bases)

    def columns(self, x: Floats) -> Floats:
        """Return the largest basis at these observations, (width, n)."""
        blocks = [self.term_columns(term, x) for term in self.terms]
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
        return [[sieve.within(sieves[-1]) for sieve in sieves] for sieves in self.choices]

    def restriction(self, picks: Sequence[int]) -> Floats:
        """Return the basis of one pick for each regressor, as combinations of the largest."""
        combinations = self._combinations
        return block_diag(
            *(reduce(np.kron, (combinations[j][picks[j]] for j in t)) for t in self.terms)
        )


@dataclass(frozen=True)
class MeanFunction:
    r""":math:`m(x) = \text{level} + b(x)' \beta`, and the residuals net of all fixed effects.

    Attributes
    ----------
    picks
        Which of its nested sieves each regressor has.
    gram : (width + 1, width + 1) array
        The cross-products of the differenced columns and outcome.
    effects
        Each further fixed effect's values in those columns and the outcome.
    """

    coefficients: Floats
    level: float
    picks: tuple[int, ...]
    resid: Floats
    gram: Floats
    effects: list[Floats]


def fit_mean(sample: PanelData, expansion: Expansion) -> MeanFunction:
    """Fit the mean function, choosing each regressor's size by cross-validation over units."""
    units = sample.units
    assert units is not None
    y = sample.outcome - sample.outcome.mean()
    runs = list(_runs(units, y, _CHUNK_CELLS // expansion.width))
    effects = _further_effects(sample, y, expansion, runs)
    n_folds = runs[-1][0] + 1
    grams = np.zeros((n_folds, expansion.width + 1, expansion.width + 1))
    for fold, rows, groups in runs:
        differences = _differences(sample, y, expansion, effects, rows, groups)
        grams[fold] += inner(differences, differences)

    picks = _cross_validate(grams, expansion, len(y) - units.count)
    gram = grams.sum(axis=0)
    coefficients = _solve(gram, expansion.restriction(picks))
    resid = y - expansion.evaluate(coefficients, sample.regressors)
    for codes, values in zip(sample.effects, effects, strict=True):
        effect = (np.append(-coefficients, 1.0) @ values).take(codes)
        resid -= effect - effect.mean()
    unit_effects = units.mean(resid)
    resid -= units.spread(unit_effects)
    if np.abs(resid).max() <= 1e-9 * np.abs(y).max() + 1e-14 * np.abs(sample.outcome).max():
        raise EstimationError(
            "The curve and fixed effects fit the outcome exactly, so no errors are left to take "
            "quantiles of. Use an outcome that varies, more observations or a lower df."
        )
    level = float(sample.outcome.mean() + unit_effects.mean())
    return MeanFunction(coefficients, level, picks, resid, gram, effects)


def unit_influences(
    sample: PanelData, expansion: Expansion, mean: MeanFunction, weights: Floats
) -> Floats:
    r"""Return each unit's influence on combinations, (r, width), of the coefficients.

    .. math:: \psi_i = W (\Delta B' \Delta B)^{-1} \sum_t \Delta b_{it} \, \Delta \hat e_{it}

    The sizes that cross-validation chose are taken as given.

    Returns
    -------
    (r, n_units) array
        The units are in no particular order.
    """
    assert sample.units is not None
    basis = expansion.restriction(mean.picks)
    bread = weights @ basis @ _inverse(mean.gram, basis) @ basis.T
    y = sample.outcome - sample.outcome.mean()
    influences = []
    for _, rows, groups in _runs(sample.units, y, _CHUNK_CELLS // expansion.width):
        differences = _differences(sample, y, expansion, mean.effects, rows, groups)
        errors = np.append(-mean.coefficients, 1.0) @ differences
        scores = np.pad(differences[:-1] * errors, ((0, 0), (1, 0)))
        influences.append(bread @ groups.sum(scores))
    return np.hstack(influences)


def _differences(
    sample: PanelData,
    y: Floats,
    expansion: Expansion,
    effects: list[Floats],
    rows: Ints,
    units: Groups,
) -> Floats:
    """Return first differences of the basis and `y` in some units, with zero between two units."""
    table = np.vstack([expansion.columns(sample.regressors.take(rows, axis=1)), y[rows]])
    for codes, values in zip(sample.effects, effects, strict=True):
        table -= values.take(codes[rows], axis=1)
    differences = np.diff(table, axis=1)
    differences[:, units.starts[1:] - 1] = 0.0
    return differences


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


def _inverse(grams: Floats, basis: Floats) -> Floats:
    """Invert the cross-products of some combinations of all the columns but the last."""
    return np.linalg.pinv(basis.T @ grams[..., :-1, :-1] @ basis, rcond=1e-12, hermitian=True)


def _solve(grams: Floats, basis: Floats) -> Floats:
    """Regress the last column on combinations of the others, given their cross-products."""
    return (basis @ (_inverse(grams, basis) @ (basis.T @ grams[..., :-1, -1:])))[..., 0]


def _cross_validate(grams: Floats, expansion: Expansion, n_differences: int) -> tuple[int, ...]:
    """Pick one regressor's size at a time, until no change lowers the held-out error.

    That error is noisy, so each column's distance from a cubic costs a few observations' worth.
    """
    without_fold = grams.sum(axis=0) - grams

    @cache
    def held_out_error(picks: tuple[int, ...]) -> float:
        coefficients = _solve(without_fold, expansion.restriction(picks))
        residual = np.column_stack([-coefficients, np.ones(len(coefficients))])
        chosen = zip(expansion.choices, picks, strict=True)
        from_cubic = sum(abs(sieves[k].df - 3) for sieves, k in chosen if len(sieves) > 1)
        penalty = 1 + _PENALTY * from_cubic / n_differences
        return penalty * float(np.einsum("fa,fab,fb->", residual, grams, residual))

    best = tuple(min(2, max(len(sieves) - 1, 0)) for sieves in expansion.choices)
    while True:
        before = best
        for j, sieves in enumerate(expansion.choices):
            if len(sieves) > 1:
                candidates = ((*best[:j], k, *best[j + 1 :]) for k in range(len(sieves)))
                best = min(candidates, key=held_out_error)
        if best == before:
            return best
