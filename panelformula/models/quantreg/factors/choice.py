"""The choice between factors from the period means and factors estimated jointly.

Chen's (2024) estimator is the faster, so it is used unless the means cannot give the factors asked
for or, when the count is left open, they miss one that moves the slopes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from panelformula._errors import EstimationError, OptionError
from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.models.quantreg.estimators import JOINT_ESTIMATORS
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.estimators.joint_factors import JointExact
from panelformula.models.quantreg.factors.factor_fit import FactorFit
from panelformula.models.quantreg.factors.joint import JointSolver
from panelformula.models.quantreg.factors.missed import Shifts, missed_by_mean_group, missed_factors
from panelformula.models.quantreg.factors.period_means import TooFewMeansError
from panelformula.models.quantreg.factors.spectrum import ABOVE_NOISE, STRONG


@dataclass(frozen=True)
class FactorChoice:
    """An estimator on its sample, and how its factors were found.

    Attributes
    ----------
    method
        None if no factor was to be estimated.
    reason
        Why that method, as a clause that follows "because". Empty if the user named it.
    chose_count
        Whether the count was left to the data.
    """

    estimator: Estimator
    method: Literal["means", "joint"] | None = None
    reason: str = ""
    chose_count: bool = False

    @property
    def joint(self) -> JointSolver:
        """The solver of joint factors on this sample, with any fits that it has already made."""
        if isinstance(self.estimator, JointExact):
            return self.estimator.joint
        return JointSolver(FactorFit.known(self.estimator.sample))

    @cached_property
    def eigenvalues(self) -> tuple[Floats, float]:
        """The eigenvalues that the count is judged by, and the threshold for a factor."""
        factors = self.estimator.factors
        assert factors is not None
        if self.method == "joint":
            return self.joint.strengths(factors.count), ABOVE_NOISE
        return factors.eigenvalues, factors.threshold

    @cached_property
    def missed(self) -> Shifts | None:
        """How the slopes move once the factors that this fit leaves are removed."""
        estimator = self.estimator
        if estimator.sample.repeats_periods:
            # Factors are looked for in a table with one cell for each unit and period.
            return None
        factors = estimator.factors or FactorFit.known(estimator.sample)
        if not estimator.kind.common_slopes:
            return missed_by_mean_group(estimator, factors)
        # Where the user gave the count or no factors at all, the check must cost next to nothing.
        screen = self.method != "joint" and not self.chose_count
        return missed_factors(estimator.mean_regression, factors, self.method is not None, screen)


def choose_factors(estimator: type[Estimator], data: PanelData, method: str) -> FactorChoice:
    """Bind an estimator to its data, with the factors that ``Factors(method=...)`` asks for."""
    rule = data.factor_rule
    if rule is None or rule.count == 0:
        return FactorChoice(estimator(data))
    if estimator not in JOINT_ESTIMATORS:
        instead = '"averages"' if not estimator.kind.common_slopes else '["year"] for unit trends'
        raise OptionError(
            f'estimator="{estimator.name}" cannot estimate factors. It takes observed ones, as in '
            f"factors={instead}."
        )
    if method == "joint":
        return _jointly(estimator, data, "")
    try:
        means = FactorChoice(estimator(data), "means", chose_count=rule.count is None)
    except TooFewMeansError:
        if method == "means":
            raise
        return _jointly(estimator, data, "the regressors' period means cannot give that many")
    if method == "means":
        return means
    if rule.count is not None:
        return replace(means, reason="they can give that many")
    means = replace(means, reason="no factor that they miss was found to move the slopes")
    if not means.estimator.kept.any() or means.missed is None or not means.missed.material.any():
        return means
    try:
        joint = _jointly(estimator, data, "the regressors' period means miss a factor that matters")
    except EstimationError:
        return replace(means, reason="factors cannot be estimated jointly in this panel")
    if joint.estimator.factors and joint.estimator.factors.count:
        return joint
    return replace(means, reason="the outcome shows no strong factor")


def _jointly(estimator: type[Estimator], data: PanelData, reason: str) -> FactorChoice:
    """Settle the count, so that subpanels and bootstrap draws keep it."""
    rule = data.factor_rule
    assert rule is not None

    def with_count(count: int) -> FactorChoice:
        sample = replace(data, factor_rule=replace(rule, count=count))
        return FactorChoice(
            JOINT_ESTIMATORS[estimator](sample), "joint", reason, rule.count is None
        )

    if rule.count is not None:
        return with_count(rule.count)
    solver = JointSolver(FactorFit.known(data))
    count = solver.choose_count()
    choice = with_count(count)
    # Biased slopes absorb part of a factor, and so hide it. It shows once it is fitted.
    while (
        count < solver.most_chosen
        and choice.missed
        and choice.missed.material.any()
        and solver.strength(count + 1) >= STRONG
    ):
        count += 1
        choice = with_count(count)
    return choice
