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
from panelformula.models.quantreg.corrections import CORRECTIONS
from panelformula.models.quantreg.corrections import choice as rules
from panelformula.models.quantreg.corrections.base import Correction
from panelformula.models.quantreg.corrections.choice import Choice
from panelformula.models.quantreg.corrections.halves import Halves, compare_halves
from panelformula.models.quantreg.corrections.jackknife import Jackknife, ShuffledJackknife
from panelformula.models.quantreg.corrections.ordering import order_matters
from panelformula.models.quantreg.diagnostics import correction_checks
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
    _corrections: dict[type[Correction], "Fit"] = field(default_factory=dict)

    @classmethod
    def of(cls, estimator: Estimator, plan: Plan) -> "Fit":
        """Fit the plan's quantiles and measure their sampling error."""
        uncorrected = np.zeros_like(estimator.kept)
        refit = partial(refitter, estimator, plan, None, uncorrected)
        estimates, params, uncertainty, measure = plan.run(estimator, refit)
        converged = np.array([estimate.converged for estimate in estimates])
        checks: list[Diagnostic] = []
        exposed = estimator.sample.periods is not None and not plan.covariance.allows_common_shocks
        if exposed and estimator.kind.common_slopes:
            checks += common_shocks(estimator, plan.quantiles, plan.covariance.clusters)
        checks += _one_root(estimator, estimates, uncertainty)
        if estimator.kind.incidental:
            checks += enough_beyond(estimator, estimates)
        return cls(
            estimator,
            plan,
            estimates,
            params,
            uncertainty,
            converged,
            corrected=uncorrected,
            measure=measure,
            checks=tuple(checks),
        )

    def at_horizon(self, horizon: int) -> "Fit":
        """Mark the fit as a local projection's, which changes how it is corrected and checked."""
        return replace(self, horizon=horizon, _corrections={})

    def correct(self, method: str) -> "Fit":
        """Return the fit with its bias removed."""
        if method != "auto":
            return self._corrected_by(CORRECTIONS[method])
        chosen = self._choose()
        if chosen.method is None:
            return replace(self, choice=chosen, _corrections={})
        correction = CORRECTIONS[chosen.method]
        if correction is Jackknife and order_matters(self.estimator):
            correction = ShuffledJackknife
        return replace(self._corrected_by(correction), choice=chosen)

    @cached_property
    def halves(self) -> Halves | None:
        """How alike the panel's halves in time are. None if they cannot be fitted."""
        if not self.estimator.sample.absorbs_unit:
            return None
        try:
            return compare_halves(self.estimator, self.horizon)
        except EstimationError:
            return None

    @property
    def jackknife_suits(self) -> bool:
        """Whether the jackknife is worth advising: it would draw no caveat about the design."""
        plain = self.plain or self
        estimator = self.estimator
        if self.horizon is not None or order_matters(estimator):
            return False
        if not estimator.sample.absorbs_unit or rules.unhalved_share(estimator) > rules.UNHALVED:
            return False
        if max(rules.thinness(estimator, q) for q in self.plan.quantiles) > rules.TOO_THIN:
            return False
        return rules.by_halves(estimator, plain.halves).method == "jackknife"

    def _choose(self) -> Choice:
        by_design = rules.by_design(self.estimator, self.plan.quantiles, self.horizon)
        if by_design:
            return by_design
        by_halves = rules.by_halves(self.estimator, self.halves)
        if by_halves.method == "jackknife" and not self._jackknife_holds():
            return rules.UNINFORMATIVE_HALF
        return by_halves

    def _jackknife_holds(self) -> bool:
        """Say whether every subpanel can be fitted, and tells enough about each term."""
        try:
            jackknifed = self._corrected_by(Jackknife)
        except EstimationError:
            return False
        kept = self.estimator.kept
        narrower = jackknifed.uncertainty.narrow & ~self.uncertainty.narrow
        noisier = jackknifed.uncertainty.errors > rules.NOISY * self.uncertainty.errors
        return bool(jackknifed.corrected[kept].all() and not (narrower | noisier)[:, kept].any())

    def _corrected_by(self, correction: type[Correction]) -> "Fit":
        """Return the fit under one correction. Each is worked out once."""
        if correction in self._corrections:
            return self._corrections[correction]
        estimator = self.estimator
        plan = self.plan
        measure = self.measure or plan.measure(estimator, self.estimates)
        outcome = correction(plan, estimator, self.estimates, measure, self.horizon).apply()
        refit = refitter(estimator, plan, outcome.expansion or correction, outcome.reached)
        corrected = replace(
            self,
            params=outcome.combination.total("params"),
            uncertainty=plan.covariance.estimate(outcome.combination, refit).plus(outcome.noise),
            converged=outcome.converged & self.converged,
            corrected=outcome.reached,
            correction=correction.name,
            # A copy, so that no cycle of references keeps the arrays alive.
            plain=replace(self, _corrections={}),
            measure=None,
            subpanels=np.array([half.params for half in outcome.combination.measures[1:]]),
            _corrections={},
        )
        checks = (*self.checks, *outcome.checks, *correction_checks.diagnose(self, corrected))
        self._corrections[correction] = replace(corrected, checks=checks)
        return self._corrections[correction]

    def resid(self, k: int) -> Floats:
        """Return one quantile's residuals."""
        if self.correction:
            return self.estimator.shifted_resid(self.estimates[k], self.params[k])
        return self.estimates[k].resid

    def decompose(self, k: int) -> tuple[Floats, list[Floats]]:
        """Return what predicting takes besides `params`: the loadings and the other effects."""
        return self.estimator.decompose(self.estimates[k], self.params[k], self.resid(k))


def _one_root(
    estimator: Estimator, estimates: Sequence[Estimate], uncertainty: Uncertainty
) -> Iterator[Diagnostic]:
    """Check that instrumented equations have no second solution. The statistic is its slope."""
    for k, estimate in enumerate(estimates if estimator.sample.n_endogenous else ()):
        other = next(estimator.other_roots(estimate, uncertainty.errors[k]), estimate.params)
        distance = np.abs(other - estimate.params) / (uncertainty.errors[k] + 1e-300)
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
