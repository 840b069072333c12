"""The members of quantile results that go back to the fit and its data."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from panelformula.linalg.groups import connected_sets
from panelformula.models.quantreg.postestimation.estimates import Estimates
from panelformula.models.quantreg.postestimation.least_squares import MeanFit
from panelformula.models.quantreg.postestimation.long_run import nickell_caveats
from panelformula.models.quantreg.postestimation.marginal_results import MarginalEffects
from panelformula.models.quantreg.postestimation.mean_results import LeastSquaresResults
from panelformula.models.quantreg.postestimation.members import CoefficientMembers
from panelformula.models.quantreg.postestimation.prediction import Prediction, require_conditional
from panelformula.models.quantreg.summary import table_column
from panelformula.report.caveats import give_warnings
from panelformula.report.tables import Column


class QuantileMembers(CoefficientMembers):
    """Marginal effects, predictions, least squares and draws, at the quantiles numbered `_ks`."""

    __slots__ = ("_ks",)
    _ks: range
    _several: ClassVar[bool] = False

    @property
    def _estimates(self) -> Estimates:
        return Estimates.of(self._fit, self._ks, self._several)

    def _long_run_caveats(self) -> list[str]:
        require_conditional(self._fit, "long_run()")
        return nickell_caveats(self._fit, self._estimates)

    def _table_columns(self, alpha: float) -> list[Column]:
        """Return a column a quantile, for `etable`."""
        return [table_column(self._fit, k, alpha) for k in self._ks]

    def _means(self) -> pd.Series:
        """Return the mean regression's slopes, named for a legend."""
        mean = MeanFit(self._fit)
        return pd.Series(mean.params, mean.terms, name=mean.title)

    def get_margeff(self, at: Any = None) -> MarginalEffects:
        """Estimate each variable's effect through all the terms that hold it.

        Parameters
        ----------
        at : dict, "mean" or "median", optional
            Values of columns, such as ``{"exper": [2, 6, 10]}``, in every combination and up to 200
            points; or the centre of each continuous column. The rest keep their observed values.

        Returns
        -------
        MarginalEffects
            With ``summary()``, ``summary_frame()``, ``tidy()``, ``margeff`` and ``margeff_se``.

        Notes
        -----
        The effect is a derivative averaged over the sample, or for a dummy or a category the mean
        change from 0 or from the reference. It follows a column through the formula, so write
        ``I(x**2)``: a square that is a column of its own counts as another variable. A variable
        that the fixed effects absorb is left out, and lagged outcomes are held fixed. The standard
        errors take the regressors as given.

        References
        ----------
        Wooldridge, J. M. (2010). *Econometric Analysis of Cross Section and Panel Data*. MIT Press.

        Examples
        --------
        >>> import panelformula as pfm
        >>> wages = pfm.datasets.load("wagepan")
        >>> result = pfm.quantreg("lwage ~ exper + I(exper**2) | nr", wages).fit()
        >>> result.get_margeff({"exper": [2, 10]}).margeff.round(2).to_dict()
        {'exper at exper = 2': 0.1, 'exper at exper = 10': 0.02}
        """
        return MarginalEffects(self._fit, self._estimates, self._table_columns(0.05), at)

    def get_prediction(self, data: Any = None) -> Prediction:
        """Estimate the average unit's quantile at given regressors, with a confidence interval.

        Parameters
        ----------
        data : table, optional
            The regressors' columns; the unit and the period only if there are lags. By default, the
            rows that the model was given.

        Returns
        -------
        Prediction
            With ``summary_frame()``, ``predicted_mean``, ``se_mean`` and ``conf_int()``.

        Notes
        -----
        Every fixed effect is at its mean, unlike in ``predict()``, and the standard error allows
        for that mean being estimated from a sample of units. The interval is for the quantile, not
        for an outcome. Corrected results also correct the mean fixed effect.

        References
        ----------
        Wooldridge, J. M. (2010). *Econometric Analysis of Cross Section and Panel Data*. MIT Press.

        Examples
        --------
        >>> import panelformula as pfm
        >>> result = pfm.quantreg("lwage ~ union | nr", pfm.datasets.load("wagepan")).fit()
        >>> prediction = result.bias_corrected().get_prediction({"union": [0, 1]})
        >>> prediction.predicted_mean.round(1).tolist()
        [1.7, 1.7]
        """
        require_conditional(self._fit, "get_prediction()")
        return Prediction(self._fit, self._ks, self._estimates, data, self.caveats)

    def least_squares(self) -> LeastSquaresResults:
        """Fit the mean regression on the same sample, fixed effects, weights and clusters.

        Returns
        -------
        LeastSquaresResults
            Of least squares, or 2SLS with instruments. It goes into `etable`, and has the same
            tests, `delta_method`, `long_run` and event studies.

        Notes
        -----
        Clustered standard errors have fixest's small-sample factors. A bootstrap or a paper's
        formula gives way to clusters. The estimates are never bias-corrected.

        References
        ----------
        Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2011). Robust inference with multiway
        clustering. *Journal of Business & Economic Statistics* 29, 238-249.

        Examples
        --------
        >>> import panelformula as pfm
        >>> result = pfm.quantreg("lwage ~ union | nr", pfm.datasets.load("wagepan")).fit()
        >>> result.least_squares().params.round(3).to_dict()
        {'union': 0.075}
        """
        results = LeastSquaresResults(MeanFit(self._fit))
        give_warnings(results._notes)
        return results

    @property
    def bootstrap_draws(self) -> pd.DataFrame | None:
        """The bootstrap's estimates, a row a draw, corrected as these are. None with no bootstrap.

        With a list of quantiles the columns are the quantile and the term. A term is NaN in a draw
        that cannot identify it.
        """
        draws, found = self._fit.core.uncertainty.draws, self._estimates
        if draws is None:
            return None
        pairs = pd.MultiIndex.from_product([found.quantiles, found.terms], names=["q", "term"])
        values = draws[:, self._ks][..., self._fit.kept].reshape(len(draws), -1)
        return pd.DataFrame(values, columns=pairs if found.several else list(found.terms))

    @property
    def _n_parameters(self) -> int:
        """The rank of one quantile's regressors, were fixed effects and loadings among them."""
        estimator = self._fit.core.estimator
        layout, count = estimator.effects, len(self._fit.terms) - estimator.shared_effects
        if layout.units is None:
            return count
        count += layout.block_size * layout.units.count
        for codes, distinct in zip(
            layout.effects, estimator.sample.distinct_effects[1:], strict=True
        ):
            shared = max(
                len(np.unique(connected_sets(layout.units.codes, codes)[0])), layout.block_size
            )
            count += distinct * (int(codes.max()) + 1 - shared)
        return int(count)

    @property
    def df_model(self) -> int:
        """One quantile's coefficients, fixed effects and loadings, less one for a constant."""
        constant = "Intercept" in self._fit.terms or bool(self._fit.binding.effects)
        return self._n_parameters - constant

    @property
    def df_resid(self) -> int:
        """The observations less the parameters. Tests use ``df_inference``, and not this."""
        return len(self._fit.design.y) - self._n_parameters
