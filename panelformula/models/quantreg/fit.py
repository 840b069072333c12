"""`Fit`: coefficients with their influence and a way to predict, before or after a correction."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats
from panelformula.base.diagnostics import Diagnostic, Remedy
from panelformula.inference.covariances.base import Uncertainty
from panelformula.inference.influence import Measure
from panelformula.models.quantreg.corrections import CORRECTIONS, diagnostics
from panelformula.models.quantreg.corrections.choice import Choice, by_design, by_halves
from panelformula.models.quantreg.corrections.halves import Halves, compare_halves
from panelformula.models.quantreg.diagnostics.common_shocks import common_shocks
from panelformula.models.quantreg.diagnostics.thin_tails import enough_beyond
from panelformula.models.quantreg.estimators.base import Estimate, Estimator
from panelformula.models.quantreg.plan import Plan
from panelformula.models.quantreg.refit import refitter


@dataclass(frozen=True)
class Fit:
    """The outcome of a plan: K vectors, the quantiles' and then the estimator's components.

    Attributes
    ----------
    params
        (K, p), with a place for every regressor.
    corrected, converged
        Which coefficients the correction reached, and which quantiles' solvers all converged.
    plain, measure
        For a corrected fit, the uncorrected one; for that one, its summed influences.
    checks, choice
        The diagnostics, and why the correction was chosen if it was not named.
    subpanels
        The jackknife's estimates on each subpanel, (subpanels, K, p).
    horizon
        In a local projection, the periods from the regressors to the outcome.
    """

    estimator: Estimator
    plan: Plan
    estimates: Sequence[Estimate]
    params: Floats
    uncertainty: Uncertainty
    converged: Bools
    corrected: Bools
    correction: str | None = None
    plain: "Fit | None" = None
    measure: Measure | None = None
    checks: Sequence[Diagnostic] = ()
    choice: Choice | None = None
    subpanels: Floats | None = None
    horizon: int | None = None
    _corrections: dict[str, "Fit"] = field(default_factory=dict)

    @classmethod
    def of(cls, estimator: Estimator, plan: Plan) -> "Fit":
        """Fit the plan's quantiles and measure their sampling error."""
        none = np.zeros_like(estimator.kept)
        refit = partial(refitter, estimator, plan, None, none)
        estimates, params, error, measure = plan.run(estimator, refit)
        converged = np.array([each.converged for each in estimates])
        exposed = estimator.sample.periods is not None and not plan.covariance.allows_common_shocks
        exposed = exposed and estimator.kind.common_slopes
        checks = (
            tuple(common_shocks(estimator, plan.quantiles, plan.covariance.clusters))
            if exposed
            else ()
        )
        checks += tuple(_one_root(estimator, estimates, error))
        checks += tuple(enough_beyond(estimator, estimates)) if estimator.kind.incidental else ()
        found = params, error, converged, none
        return cls(estimator, plan, estimates, *found, measure=measure, checks=checks)

    def correct(self, method: str) -> "Fit":
        """Return the fit with its bias removed. Each method is worked out once."""
        if method not in self._corrections:
            self._corrections[method] = self._chosen() if method == "auto" else self._apply(method)
        return self._corrections[method]

    @cached_property
    def _halves(self) -> Halves | None:
        try:
            return compare_halves(self.estimator) if self.estimator.sample.absorbs_unit else None
        except EstimationError:
            return None

    def _chosen(self) -> "Fit":
        estimator = self.estimator
        chosen = by_design(estimator, self.plan.quantiles)
        if chosen is None:
            chosen = by_halves(estimator, self._halves)
            if chosen.method == "jackknife" and not self._jackknife_holds():
                chosen = Choice("simulation", "a subpanel tells too little about some term")
        return replace(
            self.correct(chosen.method) if chosen.method else self, _corrections={}, choice=chosen
        )

    def _jackknife_holds(self) -> bool:
        """Say whether every subpanel can be fitted, and has several clusters for each term."""
        try:
            found = self.correct("jackknife")
        except EstimationError:
            return False
        narrower = found.uncertainty.narrow & ~self.uncertainty.narrow
        return bool(found.corrected[self.estimator.kept].all() and not narrower.any())

    def _apply(self, method: str) -> "Fit":
        estimator, plan = self.estimator, self.plan
        measure = self.measure or plan.measure(estimator, self.estimates)
        found = CORRECTIONS[method](plan, estimator, self.estimates, measure).apply()
        refit = refitter(estimator, plan, found.expansion or method, found.reached)
        error = plan.covariance.estimate(found.combination, refit).plus(found.noise)
        params = found.combination.total("params")
        return replace(
            self,
            params=params,
            uncertainty=error,
            converged=found.converged & self.converged,
            corrected=found.reached,
            correction=method,
            # A copy, so that no cycle of references keeps the arrays alive.
            plain=replace(self, _corrections={}),
            measure=None,
            checks=(*self.checks, *found.checks, *self._checks(method, params, error)),
            subpanels=np.array([each.params for each in found.combination.measures[1:]]),
            _corrections={},
        )

    def _checks(self, method: str, params: Floats, error: Uncertainty) -> Iterator[Diagnostic]:
        """Check a correction against the design. A bootstrap's draws have no need of this."""
        estimator, ks = self.estimator, slice(len(self.estimates))
        if not (estimator.sample.absorbs_unit and estimator.within):
            return
        yield from diagnostics.stable(estimator, self.plan.quantiles, params[ks])
        if not estimator.kind.common_slopes:
            return
        yield from diagnostics.uncorrelated_errors(estimator)
        if method != "simulation" and estimator.kind.incidental:
            yield from diagnostics.enough_periods(estimator, self.plan.quantiles)
        if method != "jackknife":
            yield from diagnostics.no_feedback(estimator)
        elif self._halves:
            yield from diagnostics.like_halves(estimator, self._halves)
        if method == "analytical":
            yield from diagnostics.nickell_removed(
                estimator, (self.params - params)[ks], error.errors[ks]
            )

    def resid(self, k: int) -> Floats:
        """Return one quantile's residuals."""
        if self.correction:
            return self.estimator.shifted_resid(self.estimates[k], self.params[k])
        return self.estimates[k].resid

    def decompose(self, k: int) -> tuple[Floats, list[Floats]]:
        """Return what predicting takes besides `params`: the loadings and the other effects."""
        return self.estimator.decompose(self.estimates[k], self.params[k], self.resid(k))


def _one_root(
    estimator: Estimator, estimates: Sequence[Estimate], error: Uncertainty
) -> Iterator[Diagnostic]:
    """Check that instrumented equations have no second solution. The statistic is its slope."""
    for k, estimate in enumerate(estimates if estimator.sample.n_endogenous else ()):
        other = next(estimator.other_roots(estimate, error.errors[k]), estimate.params)
        distance = np.abs(other - estimate.params) / (error.errors[k] + 1e-300)
        distance[: len(estimator.sample.exogenous)] = -1
        term = int(distance.argmax())
        yield Diagnostic(
            "second-root",
            "no second root",
            passed=other is estimate.params,
            message="At q = {quantiles} the equations have a second root, with {terms} near "
            "{statistic:.4g}, and the data cannot tell which is right.",
            remedies=(Remedy("report conf_set()"),),
            terms=(term,),
            quantiles=(estimate.q,),
            statistic=other[term],
        )
