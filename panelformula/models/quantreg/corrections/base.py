"""What every bias correction has in common, and what each must supply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats, Ints
from panelformula.base.diagnostics import Diagnostic
from panelformula.data.panel_data import PanelData
from panelformula.inference.influence import Combination, Measure
from panelformula.linalg.sparse_equations import has_many_levels
from panelformula.models.quantreg.estimators.base import Estimate, Estimator, Tuning
from panelformula.models.quantreg.plan import Plan

# With many levels, a few go on sliding for two thirds of a smoothed fit's steps. Stopping once each
# is within this many standard errors moves the slopes by less than the loss's own stationary points
# differ. Under this many observations there is no time to save.
_SLACK = 0.1
_LARGE = 50_000


class Expansion(NamedTuple):
    """A bias, (K, p), with each unit's influence on it, (K, p, N), and each observation's unit."""

    bias: Floats
    sums: Floats
    owners: Ints

    def at(self, data: PanelData) -> Floats:
        """Return the bias in a resample of whole units, to first order."""
        assert data.origin is not None and data.units is not None
        counts = np.bincount(
            self.owners[data.origin[data.units.starts]], minlength=self.sums.shape[-1]
        )
        return self.bias + self.sums @ (counts - 1.0)


class Corrected(NamedTuple):
    """The corrected estimates, which coefficients they reach, and which quantiles converged.

    `noise`, (K, p, K, p), is a simulation's own covariance. `checks` test what the method assumes.
    With an `expansion`, a bootstrap need not redo the correction.
    """

    combination: Combination
    reached: Bools
    converged: Bools
    noise: Floats | float = 0.0
    checks: Sequence[Diagnostic] = ()
    expansion: Expansion | None = None


@dataclass(frozen=True)
class Correction:
    """A method bound to an uncorrected fit, whose measure is `full`.

    `horizon` is that of a local projection, and otherwise None.
    """

    name: ClassVar[str]
    title: ClassVar[str]

    plan: Plan
    estimator: Estimator
    estimates: Sequence[Estimate]
    full: Measure
    horizon: int | None = None

    def apply(self, wanted: Bools | bool = True) -> Corrected:
        """Remove the bias, of the `wanted` coefficients at least."""
        raise NotImplementedError

    @classmethod
    def apply_each(cls, corrections: Sequence[Self], wanted: Bools) -> list[Corrected]:
        """Correct several samples' fits, as `apply` would each. A subclass may do that faster."""
        return [correction.apply(wanted) for correction in corrections]

    @property
    def tunings(self) -> list[Tuning]:
        """Each quantile's tuning, for fits to subpanels or to simulated panels."""
        layout = self.estimator.layout
        slack = _SLACK if layout.n_rows >= _LARGE and has_many_levels(layout) else 0.0
        return [replace(estimate.tuning, slack=slack) for estimate in self.estimates]


def estimator_for_short_units(estimator: Estimator) -> str | None:
    """Name the estimator that fits this model without fixed effects, and so suits any length."""
    if estimator.factors or estimator.mean_regression.lags or not estimator.sample.absorbs_unit:
        return None
    return "nonadditive" if estimator.sample.n_endogenous else "mundlak"


def too_short(estimator: Estimator, correction: str, needed: int) -> EstimationError:
    """Return the refusal of a correction that needs longer units than the panel has."""
    longest = estimator.mean_regression.units.sizes.max()
    message = (
        f"The units are too short for the {correction}, which needs some with {needed} "
        f"observations or more, and the longest has {longest}."
    )
    simulates = "simulation" in estimator.accepts.corrections and estimator.basis.kept.any()
    if simulates and longest >= estimator.effects.block_size + 2:
        message += ' Use bias_corrected("simulation").'
    elif other := estimator_for_short_units(estimator):
        message += f' Use estimator="{other}", which suits short units and needs no correction.'
    return EstimationError(message)
