"""One horizon's fit, which is corrected and checked as a projection must be."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace

from panelformula._errors import DataError, EstimationError
from panelformula.base.diagnostics import (
    Diagnostic,
    Remedy,
)
from panelformula.models.quantreg.corrections.choice import Choice
from panelformula.models.quantreg.fit import Fit
from panelformula.models.quantreg.labelled_fit import LabelledFit

_CHOICE = Choice("jackknife", "it also removes the Nickell bias that grows with the horizon")
# These checks take errors to be serially uncorrelated, and least squares to be unbiased but for
# lagged outcomes. Past the first horizon neither is so, and they would fail a sound fit.
_ONE_STEP_CHECKS = ("serial-correlation", "explosive-lags", "halves-disagree")
# The jackknife takes the bias to be c/T in each half of the panel too, which needs the horizon to
# be short beside a half. This is half of one.
_LONGEST_SHARE = 0.25
_MISSED = Diagnostic(
    "horizon-bias-remains",
    "correction allows for the horizon",
    passed=False,
    message="This correction can miss the Nickell bias that grows with the horizon.",
    remedies=(Remedy('use bias_corrected("jackknife")'),),
)


@dataclass(frozen=True)
class ProjectionFit(Fit):
    """A `Fit` of the outcome `horizon` periods on.

    Its error holds the regressors' later values, so they are never strictly exogenous. Only the
    jackknife needs no model of that.
    """

    horizon: int = 0

    def correct(self, method: str) -> Fit:
        """Return the fit with its bias removed, by default by the jackknife."""
        estimator = self.estimator
        exposed = estimator.sample.absorbs_unit and "jackknife" in estimator.accepts.corrections
        if method == "auto" and exposed:
            return replace(self.correct("jackknife"), choice=_CHOICE)
        found = super().correct(method)
        checks = [c for c in found.checks if not (self.horizon and c.code in _ONE_STEP_CHECKS)]
        if method == "jackknife":
            checks += [self._short_enough()] * exposed
        elif self.horizon and exposed:
            checks.append(_MISSED)
        return replace(found, checks=tuple(checks))

    def _short_enough(self) -> Diagnostic:
        share = self.horizon / self.estimator.sample.mean_length
        return Diagnostic(
            "long-horizon",
            "horizon is short beside the panel",
            passed=share <= _LONGEST_SHARE,
            message="The horizon is over a quarter of a unit's observations. With persistent "
            "regressors the jackknife then leaves much of the Nickell bias.",
            remedies=(Remedy("use shorter horizons"), Remedy("use a longer panel")),
            statistic=share,
        )


def as_projection(fit: LabelledFit, horizon: int) -> LabelledFit:
    """Mark a fit as that of one horizon."""
    values = {each.name: getattr(fit.core, each.name) for each in fields(Fit)}
    values["horizon"] = horizon
    return replace(fit, core=ProjectionFit(**values))


@contextmanager
def naming(horizon: int) -> Iterator[None]:
    """Say at which horizon the data fell short."""
    try:
        yield
    except (DataError, EstimationError) as error:
        fix = " If the outcome is itself a regressor, start horizons= at 1."
        fix *= not horizon and "exactly" in str(error)
        raise type(error)(f"At horizon {horizon}: {error}{fix}") from error
