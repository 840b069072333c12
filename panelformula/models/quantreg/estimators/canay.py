"""Canay's (2011) two steps: those of `twostep`, with the check loss in the second."""

from collections.abc import Iterator
from dataclasses import replace

from panelformula.base.diagnostics import Diagnostic
from panelformula.models.quantreg.estimators.base import Estimate
from panelformula.models.quantreg.estimators.exact import Exact
from panelformula.models.quantreg.estimators.twostep import TwoStep


class Canay(TwoStep):
    """The same two steps with the plain check loss."""

    name = "canay"
    title = "canay (Canay 2011)"
    accepts = replace(TwoStep.accepts, options=("lags", "maxiter", "tol"))
    second_step = Exact

    def diagnose(self, estimate: Estimate) -> Iterator[Diagnostic]:
        """Tell of the bias that the original paper leaves out."""
        yield Diagnostic.note(
            "canay-bias",
            "Canay's estimator is biased in short panels (Chen and Huo 2021). Its standard errors "
            "here allow for the first step, unlike the original's.",
        )
