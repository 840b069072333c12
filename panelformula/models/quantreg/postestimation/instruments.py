"""After a fit with instruments: their strength, and the test of overidentification."""

import numpy as np
import pandas as pd

from panelformula._errors import OptionError
from panelformula._typing import Floats
from panelformula.inference import hypotheses
from panelformula.inference.covariances import Auxiliary
from panelformula.inference.joint_tests import JointTest
from panelformula.linalg.products import inner, linear_combination
from panelformula.models.quantreg.diagnostics.instrument_strength import Strength, excluded
from panelformula.models.quantreg.estimators.base import Estimate, Estimator
from panelformula.models.quantreg.labelled_fit import LabelledFit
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
        f"{fit.names[each.place]} (F = {each.conditional_f:.1f})" for each in fit.first_stage
    ]
    return [("Instruments", f"{listed(fit.design.instruments.names, 12)}, for {listed(strengths)}")]


def first_stage_table(fit: LabelledFit) -> pd.DataFrame:
    """Return a row for each endogenous regressor."""
    table = pd.DataFrame(fit.first_stage, columns=Strength._fields)
    return table.set_axis([fit.names[j] for j in table.pop("place")])


def overidentification(fit: LabelledFit, ks: range) -> JointTest:
    """Test the instruments that the fit did not need, at all these quantiles together."""
    require_instruments(fit, "test_overidentification()")
    estimator = fit.core.estimator
    z, endogenous = excluded(estimator, int(estimator.basis.kept.sum()) - len(fit.first_stage))
    if len(z) == len(endogenous):
        raise OptionError(
            "The model is exactly identified, so there is nothing to test. That takes more "
            "instruments than endogenous regressors."
        )
    unused = np.linalg.svd(inner(endogenous * estimator.weights, z))[2][len(endogenous) :]
    spare = linear_combination(unused, z)
    values, rows = zip(
        *(_moments(estimator, fit.core.estimates[k], spare) for k in ks), strict=True
    )
    cov, df = Auxiliary(fit.core.plan.covariance).cov(np.vstack(rows))
    return JointTest("The instruments agree", *hypotheses.wald(np.hstack(values), cov, df))


def _moments(estimator: Estimator, estimate: Estimate, spare: Floats) -> tuple[Floats, Floats]:
    """Return the spare instruments' equations, and their influence given the estimated slopes."""
    influence = np.array([row.copy() for row in estimator.influence(estimate).rows])
    terms, jacobian = estimator.instrument_equations(estimate, spare)
    return terms.sum(axis=1), terms - linear_combination(jacobian, influence)
