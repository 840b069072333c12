"""Repeating a user's whole fit on simulated outcomes."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from panelformula._errors import EstimationError, OptionError, muted
from panelformula._typing import Floats, Ints
from panelformula.inference.estimates import Estimates
from panelformula.inference.joint_tests import joint_test
from panelformula.inference.resampling import Bootstrap
from panelformula.inference.restrictions import Restrictions
from panelformula.models.quantreg.coverage.dependence import Shock, measure_dependence
from panelformula.models.quantreg.coverage.outcomes import Outcomes, outcomes_for
from panelformula.models.quantreg.fit import Fit
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.postestimation.event_study import find_event_study


class Trials(NamedTuple):
    """What each simulated fit gave.

    Attributes
    ----------
    misses, errors, half_widths : (n_draws, n_quantiles, n_terms) arrays
        The estimate less the truth, its standard error, and half its confidence interval's width.
    p_values : (n_draws, n_tests) array
        Those of joint tests of true hypotheses, NaN where no test could hold.
    """

    misses: Floats
    errors: Floats
    half_widths: Floats
    p_values: Floats


@dataclass(frozen=True)
class Experiment:
    """A fit, the model that its outcomes are drawn from, and what to record of each draw.

    `truth` is (n_quantiles, n_terms), and `known` gives the positions of the terms that have one.
    `hypotheses` are the matrices of the joint tests, by name.
    """

    fit: LabelledFit
    selected: range
    alpha: float
    outcomes: Outcomes
    shocks: list[Shock]
    truth: Floats
    known: Ints
    hypotheses: dict[str, Floats]

    @classmethod
    def of(cls, fit: LabelledFit, selected: range, alpha: float) -> "Experiment":
        """Fit the model of the outcome, and choose the joint tests that apply."""
        core = fit.core
        if core.horizon:
            raise OptionError(
                "check_coverage() cannot simulate a local projection past horizon 0, whose errors "
                "hold the regressors' later values. Check horizon 0."
            )
        estimator = core.estimator
        outcomes = outcomes_for(estimator, instrumented=bool(fit.design.instruments))
        resid = estimator.mean_regression.adjusted.resid
        clusters = core.plan.covariance.request.groups
        suspected = any(check.code == "common-shocks" and check.is_caveat for check in core.checks)
        shocks = measure_dependence(
            estimator.sample, resid, clusters, outcomes.correlation, suspected
        )
        # An intercept that only carries the level of the fixed effects has no true value.
        slopes = np.array([outcomes.true_slopes(q) for q in fit.quantiles(selected)])
        truth = np.full((len(selected), len(fit.names)), np.nan)
        truth[:, -slopes.shape[1] :] = slopes
        truth = truth[:, fit.kept]
        known = np.flatnonzero(np.isfinite(truth).all(axis=0))
        hypotheses = _hypotheses(fit, len(selected), known)
        return cls(fit, selected, alpha, outcomes, shocks, np.nan_to_num(truth), known, hypotheses)

    def __reduce__(self) -> tuple[Any, ...]:
        # The fitted model holds factorisations that do not pickle, so each worker makes its own.
        return Experiment.of, (self.fit, self.selected, self.alpha)

    def run(self, draws: Bootstrap) -> tuple[Trials, dict[str, int]]:
        """Return the trials that worked, and the count of the others by reason."""
        records, failed = draws.run(self._trials)
        by_term, p_values = np.split(records, [3 * self.truth.size], axis=1)
        tables = by_term.reshape(len(records), 3, *self.truth.shape)[..., self.known]
        return Trials(tables[:, 0], tables[:, 1], tables[:, 2], p_values), failed

    def _trials(self, *rngs: np.random.Generator) -> Floats:
        with muted():
            return np.array([self._record(self._refit(rng)) for rng in rngs])

    def _refit(self, rng: np.random.Generator) -> Estimates:
        """Draw an outcome, and fit, correct and measure it as the user's was."""
        core = self.fit.core
        scores = np.sum([shock.draw(rng) for shock in self.shocks], axis=0)
        sample = self.outcomes.sample(scores, rng)
        estimator = type(core.estimator)(sample)
        if not np.array_equal(estimator.kept, core.estimator.kept):
            raise EstimationError("A simulated panel could not identify every term.")
        request = core.plan.covariance.request
        inner_seed = np.random.SeedSequence(int(rng.integers(2**63)))
        quiet = replace(request.bootstrap, seed=inner_seed, n_jobs=1, progress=False)
        covariance = type(core.plan.covariance)(sample, request._replace(bootstrap=quiet))
        refitted = Fit.of(estimator, replace(core.plan, covariance=covariance))
        if core.correction:
            refitted = refitted.correct("auto" if core.choice else core.correction)
        binding = replace(self.fit.binding, estimator=estimator)
        return replace(self.fit, binding=binding, core=refitted).estimates(self.selected)

    def _record(self, estimates: Estimates) -> Floats:
        low, high = estimates.bounds(estimates.levels(self.alpha, uniform=False))
        by_term = [estimates.values - self.truth, estimates.errors, (high - low) / 2]
        p_values = []
        for name, matrix in self.hypotheses.items():
            true = Restrictions(matrix, matrix @ self.truth.ravel(), [name] * len(matrix))
            p_values.append(joint_test(estimates, true, name).pvalue)
        return np.append(by_term, p_values)


def _hypotheses(fit: LabelledFit, n_quantiles: int, known: Ints) -> dict[str, Floats]:
    """Return the matrices of the joint tests that a user of this fit would run."""
    slopes = np.eye(len(fit.terms))[[j for j in known if fit.terms[j] != "Intercept"]]
    quantiles = np.eye(n_quantiles)
    if fit.core.estimator.on_a_line and n_quantiles > 2:
        quantiles = quantiles[[0, -1]]
    hypotheses = {
        "wald_test": np.kron(quantiles, slopes),
        "test_equal_slopes": np.kron(np.diff(quantiles, axis=0), slopes),
        "test_pretrends": np.kron(quantiles, _leads(fit)),
    }
    if len(hypotheses["wald_test"]) == 1:
        # That would only repeat the one confidence interval.
        del hypotheses["wald_test"]
    return {name: matrix for name, matrix in hypotheses.items() if len(matrix)}


def _leads(fit: LabelledFit) -> Floats:
    """Return the combinations of the terms that are an event study's leads, if there is one."""
    try:
        study = find_event_study(fit, fit.terms, None, None)
    except OptionError:
        return np.empty((0, len(fit.terms)))
    return study.weights[np.isin(study.names, study.leads)]
