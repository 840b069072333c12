"""Wald tests of several restrictions, at one quantile or across several."""

from dataclasses import dataclass

import numpy as np

from panelformula._errors import OptionError
from panelformula.inference import hypotheses
from panelformula.models.quantreg.labelled_fit import LabelledFit


@dataclass(frozen=True, repr=False)
class JointTest:
    """A Wald test of several restrictions.

    Attributes
    ----------
    hypothesis : str
        What was tested.
    statistic, df : float, int
        The statistic in its chi-square form, and the number of restrictions.
    pvalue : float
        From Hotelling's distribution, which allows for the covariance being estimated.
    """

    hypothesis: str
    statistic: float
    df: int
    pvalue: float

    def __repr__(self) -> str:
        return (
            f"{self.hypothesis}: Wald = {self.statistic:.2f}, df = {self.df}, p = {self.pvalue:.4f}"
        )


def zero_means(fit: LabelledFit, ks: range) -> JointTest:
    """Test that the coefficients of the regressors' means are zero at all these quantiles."""
    if not fit.binding.added:
        raise OptionError('This model has no means of regressors to test. Use estimator="mundlak".')
    core, places = fit.core, [fit.names.index(name) for name in fit.binding.added]
    effect = core.params[np.ix_(ks, places)].ravel()
    cov = core.uncertainty.cov[np.ix_(ks, places, ks, places)].reshape(len(effect), -1)
    test = hypotheses.wald(effect, cov, core.uncertainty.joint_df)
    return JointTest("The means' coefficients are zero", *test)
