"""What is left of many-level equations once their largest coding is eliminated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from panelformula._typing import Floats
from panelformula.linalg.cholesky import INDEFINITE, Solver, cholesky
from panelformula.linalg.many_levels import banded


@dataclass(frozen=True)
class Reduced:
    """The matrix ``[[own - link' link, side], [side', corner]]``, over the rest and the border.

    `own` is given by its `diagonal` and one entry of each symmetric pair, `pairs`. `link` and
    `edge` are the products of the eliminated with the rest and with the border, times `scale`.
    `back` is the transpose of `link`.
    """

    scale: Floats
    link: sparse.csr_array
    back: sparse.csc_array
    edge: Floats
    diagonal: Floats
    pairs: sparse.csr_array
    side: Floats
    corner: Floats

    @cached_property
    def _mirrored(self) -> sparse.csr_array:
        return self.pairs + self.pairs.T

    def times(self, values: Floats) -> Floats:
        """Multiply a vector by the matrix."""
        rest, border = values[: len(self.side)], values[len(self.side) :]
        first = self.diagonal * rest - self.back @ (self.link @ rest) + self.side @ border
        if self.pairs.nnz:
            first += self._mirrored @ rest
        return np.concatenate([first, rest @ self.side + self.corner @ border])

    def factor_diagonal(self) -> Solver:
        """Return a solver for the rest's diagonal and the corner alone."""
        count = len(self.side)
        diagonal = self.diagonal - np.bincount(self.link.indices, np.square(self.link.data), count)
        if diagonal.min() <= 0:
            raise np.linalg.LinAlgError(INDEFINITE)
        corner = cholesky(self.corner)
        return lambda right: np.concatenate([right[:count] / diagonal, corner(right[count:])])

    def factor_band(self, band: banded.Band) -> Solver:
        """Return a solver, given the band that the rest's equations fill."""
        return self._with_border(band.factor(self.diagonal, self.pairs, self.link))

    def factor_sparse(self) -> Solver:
        """Return a solver, for when most of the links are zero."""
        from scipy.sparse.linalg import splu

        link = self.link.copy()
        link.eliminate_zeros()
        matrix = self._mirrored + sparse.diags_array(self.diagonal) - link.T @ link
        try:
            factor = splu(
                sparse.csc_matrix(matrix),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError(INDEFINITE) from error
        return self._with_border(factor.solve)

    def _with_border(self, solve_rest: Solver) -> Solver:
        """Extend a solver for the rest's own equations to the border."""
        if not len(self.corner):
            return solve_rest
        through, count = solve_rest(self.side), len(self.side)
        solve_border = cholesky(self.corner - self.side.T @ through)

        def solve(right: Floats) -> Floats:
            border = solve_border(right[count:] - right[:count] @ through)
            return np.concatenate([solve_rest(right[:count]) - through @ border, border])

        return solve
