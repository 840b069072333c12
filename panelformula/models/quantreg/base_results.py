"""The members that one quantile's results and a list's results have in common."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from panelformula._errors import OptionError
from panelformula._options import check_share
from panelformula.data.accounting import copy_of
from panelformula.data.types import Dropped
from panelformula.linalg.groups import level_sums
from panelformula.models.quantreg import plots
from panelformula.models.quantreg.corrections.subpanels import split
from panelformula.models.quantreg.diagnostics.notes import diagnostics_table, give_warnings, notes
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.postestimation import instruments
from panelformula.models.quantreg.postestimation.confidence_set import confidence_set
from panelformula.models.quantreg.postestimation.joint_tests import JointTest, zero_means
from panelformula.models.quantreg.postestimation.quantile_members import QuantileMembers
from panelformula.report.caveats import caveats_among

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LinearResults(QuantileMembers):
    """Results at some of a fit's quantiles. Every member is read-only and returns a new object."""

    __slots__ = ()

    def __init__(self, fit: LabelledFit, ks: range) -> None:
        self._fit, self._ks = fit, ks

    def bias_corrected(self, method: str = "auto") -> Self:
        """Remove the incidental-parameter bias, Nickell's included, of fixed effects and factors.

        Parameters
        ----------
        method : {"auto", "jackknife", "simulation", "analytical"}
            Refit on halves of the panel; subtract the estimator's error on a simulated panel like
            this one; or subtract a formula for the leading bias. "auto" takes the jackknife where
            it is sound, and the summary says why it chose as it did.

        Returns
        -------
        New results of the same type, with the corrected estimate's own standard errors.
        """
        fit = self._fit.corrected(method)
        give_warnings(fit, self._ks)
        return type(self)(fit, self._ks)

    @property
    def caveats(self) -> tuple[str, ...]:
        """Every reason to doubt these numbers. Each was also raised as a warning."""
        return caveats_among(notes(self._fit, self._ks))

    def diagnostics(self) -> pd.DataFrame:
        """Return the checks of this fit and of its correction.

        A check fails only if its fault is both clear and large enough to matter, so a small p-value
        can pass.

        Returns
        -------
        pandas.DataFrame
            A row a check: ``check``, ``term``, ``statistic``, ``p_value``, ``passed``, ``advice``.
        """
        return diagnostics_table(self._fit, self._ks)

    @property
    def subpanels(self) -> pd.DataFrame | None:
        """After the jackknife, the estimates on each subpanel, a column each; otherwise None.

        With a list of quantiles the index is the quantile and the term. A term that was left
        uncorrected is NaN.
        """
        fit, core = self._fit, self._fit.core
        if core.correction != "jackknife" or core.subpanels is None:
            return None
        names = [each.name for each in split(core.estimator)]
        values = np.where(core.corrected, core.subpanels, np.nan)[..., fit.kept]
        return self._by_quantile([pd.DataFrame(values[:, k].T, fit.terms, names) for k in self._ks])

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """How strongly the instruments move each endogenous regressor. None without instruments.

        A row a regressor: the ``f_statistic`` of the excluded instruments under the fit's own
        clusters, ``df_num``, ``df_denom``, ``p_value``, ``partial_r2``, and Sanderson and
        Windmeijer's (2016) ``conditional_f``, which is net of the other endogenous regressors.
        """
        return instruments.first_stage_table(self._fit) if self._fit.design.instruments else None

    def test_overidentification(self) -> JointTest:
        """Test that the instruments agree with each other, at all the quantiles together.

        Returns
        -------
        JointTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        return instruments.overidentification(self._fit, self._ks)

    def conf_set(self, term: str, alpha: float = 0.05) -> Any:
        """Return a confidence set for an endogenous slope that holds with weak instruments.

        Parameters
        ----------
        term : str
            The endogenous regressor. With several, the set is conservative.
        alpha : float
            One less the level.

        Returns
        -------
        list of (float, float)
            Its intervals, whose ends may be infinite. It is empty if the instruments disagree at
            every slope. A list of quantiles gives a dict of such lists.
        """
        fit, alpha = self._fit, check_share("alpha", alpha)
        name, quantiles = fit.choose_terms([term])[0], fit.core.plan.quantiles
        return self._each({quantiles[k]: confidence_set(fit, k, name, alpha) for k in self._ks})

    def test_means(self) -> JointTest:
        """Test that the means of ``estimator="mundlak"`` are not needed, at all the quantiles.

        A rejection says that the units' effects are related to the regressors.

        Returns
        -------
        JointTest
        """
        return zero_means(self._fit, self._ks)

    def _each(self, values: dict[float, Any]) -> Any:
        """Return the one quantile's value. A list of quantiles keeps them all."""
        return next(iter(values.values()))

    def _by_quantile(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """Return the one quantile's table. A list of quantiles stacks them."""
        return tables[0]

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._fit.model

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return len(self._fit.design.y)

    @property
    def n_units(self) -> int | None:
        """The number of units, or None if the model has none."""
        unit = self._fit.design.unit
        return len(unit.labels) if unit else None

    @property
    def dropped(self) -> Dropped:
        """The observations left out, counted by reason, and the columns left out."""
        return copy_of(self._fit.dropped)

    @property
    def converged(self) -> bool:
        """Whether every solver reached its tolerance, those of a correction included."""
        return bool(self._fit.core.converged[self._ks].all())

    @property
    def cov_type(self) -> str:
        """How the standard errors were made, as ``cov_type=`` names it."""
        return self._fit.core.plan.covariance.name

    @property
    def correction(self) -> str | None:
        """The bias correction in these results, if any."""
        return self._fit.core.correction

    @property
    def n_boot_failed(self) -> int:
        """The number of bootstrap draws that gave no estimate."""
        return sum(self._fit.core.uncertainty.failed.values())

    @property
    def n_factors(self) -> int:
        """The number of estimated factors."""
        factors = self._fit.core.estimator.factors
        return factors.count if factors else 0

    @property
    def factors(self) -> pd.DataFrame | None:
        """The observed and then the estimated factors, a row a period. None without factors."""
        factors, time = self._fit.core.estimator.factors, self._fit.design.time
        if factors is None or time is None:
            return None
        observed = self._fit.design.observed[factors.observed_kept]
        paths = [*(level_sums(time.codes, observed) / np.bincount(time.codes)), *factors.paths]
        values = np.reshape(paths, (len(paths), len(time.labels))).T
        return pd.DataFrame(values, time.labels.copy(), self._fit.factor_names)

    def _component(self, name: str) -> pd.Series:
        core = self._fit.core
        names = core.estimator.component_names
        if name not in names:
            raise AttributeError(f'Only estimator="moments" has {name} coefficients.')
        found = self._fit.coefficients(len(core.estimates) + names.index(name))
        return found.series(found.params)

    @property
    def location(self) -> pd.Series:
        """The location coefficients of ``estimator="moments"``."""
        return self._component("location")

    @property
    def scale(self) -> pd.Series:
        """The scale coefficients of ``estimator="moments"``."""
        return self._component("scale")

    def plot_factors(self, *, ax: Any = None) -> "Figure":
        """Plot the factors over time, and the eigenvalues against the threshold.

        Parameters
        ----------
        ax : Axes or array of Axes, optional
            Where to draw. A single one gets the factors alone.

        Returns
        -------
        matplotlib.figure.Figure
        """
        factors, paths = self._fit.core.estimator.factors, self.factors
        if factors is None or paths is None or (paths.empty and not len(factors.eigenvalues)):
            raise OptionError("This model has no factors to plot. Fit one with factors=.")
        return plots.factors(paths, factors.eigenvalues, factors.threshold, ax)

    def __repr__(self) -> str:
        fit, core = self._fit, self._fit.core
        quantiles = ", ".join(f"{core.plan.quantiles[k]:g}" for k in self._ks)
        corrected = f", {core.correction}-corrected" * bool(core.correction)
        return (
            f"<{type(self).__name__}: {fit.source.formula.text}; q = {quantiles}; "
            f"{core.estimator.name}{corrected}; {self.nobs:,} observations>"
        )
