"""After a fit with instruments: their strength, and the test of overidentification."""

import numpy as np
import pandas as pd

from panelformula._errors import OptionError
from panelformula._typing import Floats
from panelformula.inference.covariances import Auxiliary
from panelformula.inference.estimates import Estimates
from panelformula.inference.few_clusters import sign_flip_pvalue
from panelformula.inference.joint_tests import JointTest, all_zero
from panelformula.linalg.groups import level_sums
from panelformula.linalg.products import gram, inner, linear_combination
from panelformula.models.quantreg.diagnostics.instrument_strength import Strength, excluded
from panelformula.models.quantreg.estimators.base import Estimate, Estimator
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.postestimation.score_test import cluster_support
from panelformula.report.numbers import listed


def require_instruments(fit: LabelledFit, purpose: str) -> None:
    """Raise unless the formula has instruments."""
    if not fit.design.instruments:
        raise OptionError(f"{purpose} needs instruments. Name them as in y ~ x | id | d ~ z.")


def facts(fit: LabelledFit) -> list[tuple[str, str]]:
    """Describe the instruments for a summary."""
    if not fit.design.instruments:
        return []
    strengths = [
        f"{fit.names[strength.place]} (F = {strength.conditional_f:.1f})"
        for strength in fit.first_stage
    ]
    return [("Instruments", f"{listed(fit.design.instruments.names, 12)}, for {listed(strengths)}")]


def first_stage_table(fit: LabelledFit) -> pd.DataFrame:
    """Return a row for each endogenous regressor."""
    table = pd.DataFrame(fit.first_stage, columns=Strength._fields)
    return table.set_axis([fit.names[j] for j in table.pop("place")])


def overidentification(fit: LabelledFit, selected: range) -> JointTest:
    r"""Test the instruments that the fit did not need, at all these quantiles together.

    With :math:`v_i` the combinations of the instruments that do not move the endogenous regressors,
    and :math:`S_i` the scores, :math:`\sum_i w_i v_i S_i` is near zero if all are valid (Hansen
    1982). These are scores with the hypothesis imposed, so their signs can be flipped as they are.
    """
    require_instruments(fit, "test_overidentification()")
    estimator, covariance = fit.core.estimator, fit.core.plan.covariance
    n_exogenous = int(estimator.basis.kept.sum()) - len(fit.first_stage)
    instruments, endogenous = excluded(estimator, n_exogenous)
    if len(instruments) == len(endogenous):
        raise OptionError(
            "The model is exactly identified, so there is nothing to test. That takes more "
            "instruments than endogenous regressors."
        )
    first_stage = inner(endogenous * estimator.weights, instruments)
    spare = linear_combination(np.linalg.svd(first_stage)[2][len(endogenous) :], instruments)
    by_quantile = [_moments(estimator, fit.core.estimates[k], spare) for k in selected]
    values = np.concatenate([sums for sums, _ in by_quantile])
    influence = np.vstack([rows for _, rows in by_quantile])

    scores = level_sums(covariance.independent_clusters, influence)
    variances = [q * (1 - q) for q in fit.quantiles(selected)]
    metric = np.kron(np.diag(variances), gram(spare, estimator.weights**2))
    support = cluster_support(covariance, spare, lambda gap: sign_flip_pvalue(gap, scores, metric))
    names = [f"moment {j}" for j in range(len(values))]
    uncertainty = Auxiliary(covariance)(influence)
    moments = Estimates.from_covariance(
        names,
        values,
        uncertainty.blocks[0],
        uncertainty.df,
        joint_df=uncertainty.joint_df,
        support=lambda matrix: support,
    )
    return all_zero(moments, names, "The instruments agree")


def _moments(estimator: Estimator, estimate: Estimate, spare: Floats) -> tuple[Floats, Floats]:
    """Return the spare instruments' equations, and their influence given the estimated slopes."""
    influence = np.array([row.copy() for row in estimator.influence(estimate).rows])
    terms, jacobian = estimator.instrument_equations(estimate, spare)
    return terms.sum(axis=1), terms - linear_combination(jacobian, influence)
