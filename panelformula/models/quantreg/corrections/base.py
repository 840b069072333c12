"""What every bias correction has in common, and what each must supply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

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
_SLACK, _LARGE = 0.1, 50_000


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
    """A method bound to an uncorrected fit, whose measure is `full`."""

    name: ClassVar[str]
    title: ClassVar[str]

    plan: Plan
    estimator: Estimator
    estimates: Sequence[Estimate]
    full: Measure

    def apply(self, wanted: Bools | bool = True) -> Corrected:
        """Remove the bias, of the `wanted` coefficients at least."""
        raise NotImplementedError

    @classmethod
    def apply_each(cls, corrections: Sequence[Self], wanted: Bools) -> list[Corrected]:
        """Correct several samples' fits, as `apply` would each. A subclass may do that faster."""
        return [each.apply(wanted) for each in corrections]

    @property
    def tunings(self) -> list[Tuning]:
        """Each quantile's tuning, for fits to subpanels or to simulated panels."""
        layout = self.estimator.layout
        slack = _SLACK * (layout.n_rows >= _LARGE and has_many_levels(layout))
        return [replace(each.tuning, slack=slack) for each in self.estimates]
