"""The smoothed-loss estimator of Galvao and Kato (2016), and with factors of Chen (2024)."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, starmap

from panelformula._typing import Floats
from panelformula.linear.estimator import Estimate, Tuning
from panelformula.linear.estimators.exact import Exact
from panelformula.numerics.kernels import KERNELS
from panelformula.numerics.newton import SmoothedSolver, Start
from panelformula.numerics.threads import batches, map_threads

# The start's relative duality gap. Smoothing moves the loss by more, so solving on is wasted.
_LOOSE_START = 2e-3
# Under the 5% of ties that draws a caveat, so that a loose start cannot hide them.
_SUSPECT_SHARE = 0.03


class Smoothed(Exact):
    """Descends the smoothed loss from the exact fit."""

    name = "smoothed"
    title = "smoothed (Galvao and Kato 2016)"
    options = (*Exact.options, "bandwidth", "kernel")

    def fit(self, quantiles: Sequence[float], tunings: Sequence[Tuning]) -> list[Estimate]:
        """Minimise the smoothed loss, at several quantiles at a time."""
        pairs, n = list(zip(quantiles, tunings, strict=True)), len(self.weights)
        return list(chain.from_iterable(map_threads(self._fit_together, batches(pairs, n), n)))

    def fit_one(self, q: float, tuning: Tuning) -> Estimate:
        """Minimise the smoothed loss."""
        return self._fit_together([(q, tuning)])[0]

    def _fit_together(self, pairs: Sequence[tuple[float, Tuning]]) -> list[Estimate]:
        """Fit quantiles whose tunings differ in the bandwidth at most."""
        common = pairs[0][1]
        order = common.kernel or (4 if self.effects.factors is None else 8)
        starts, tied = zip(*starmap(self._start, pairs), strict=True)
        solver = SmoothedSolver(self.layout, self.weights, KERNELS[order], slack=common.slack)
        solutions = solver.solve(starts, common.tol, common.maxiter)
        return [
            self._estimate(q, replace(common, bandwidth=bandwidth, kernel=order), solution, share)
            for (q, bandwidth, _, _), solution, share in zip(starts, solutions, tied, strict=True)
        ]

    def _start(self, q: float, tuning: Tuning) -> tuple[Start, float]:
        """Return a nearly exact fit, the bandwidth it implies, and its share of tied rows."""
        solver, has_factors = self.solver, self.effects.factors is not None
        if has_factors or (solver.is_slow and not tuning.paper):
            start, tied = solver.solve(q, _LOOSE_START), 0.0
            # A loose fit leaves tied rows only near it, where rows of quiet units lie too.
            if self._tied(start.resid, 10 * _LOOSE_START) > _SUSPECT_SHARE:
                exact = solver.solve(q)
                start, tied = start if has_factors else exact, self._tied(exact.resid)
        else:
            start = solver.solve(q, rough=not tuning.paper)
            tied = self._tied(start.resid)
        bandwidth = tuning.bandwidth or self._bandwidth(start.resid, tuning.paper)
        return Start(q, bandwidth, start.resid, start.shared), tied

    def _bandwidth(self, resid: Floats, paper: bool) -> float:
        if self.effects.factors is None:
            return self.sample.bandwidth(resid, 1 / 7, paper)
        return 1.5 * len(resid) ** (-1 / 14) if paper else self.sample.bandwidth(resid, 1 / 14)
