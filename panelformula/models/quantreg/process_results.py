"""The results of a linear model at several quantiles."""

from collections.abc import Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._errors import OptionError, UnknownQuantileError
from panelformula._options import check_points, check_share
from panelformula._typing import Floats
from panelformula.inference import hypotheses
from panelformula.inference.coefficients import Levels
from panelformula.models.quantreg import plots
from panelformula.models.quantreg.base_results import LinearResults
from panelformula.models.quantreg.postestimation.joint_tests import JointTest
from panelformula.models.quantreg.results import QuantileResults
from panelformula.models.quantreg.summary import summarize
from panelformula.report.caveats import footnote
from panelformula.report.numbers import listed
from panelformula.report.summary import Summary
from panelformula.smoothing.scale import share_below

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class QuantileProcessResults(LinearResults):
    """Results at a list of quantiles, in rising order. ``res[0.25]`` is one quantile's."""

    __slots__ = ()
    _several = True

    @property
    def q(self) -> list[float]:
        """The quantiles."""
        return list(self._fit.core.plan.quantiles)

    def __getitem__(self, q: float) -> QuantileResults:
        for each in self:
            if isinstance(q, Real) and abs(each.q - q) < 1e-7:
                return each
        raise UnknownQuantileError(f"q = {q!r} was not fitted. The quantiles are {self.q}.")

    def __iter__(self) -> Iterator[QuantileResults]:
        return (QuantileResults(self._fit, range(k, k + 1)) for k in self._ks)

    def __contains__(self, q: object) -> bool:
        return q in self.q

    def __len__(self) -> int:
        return len(self._ks)

    def _by_quantile(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, keys=self.q, names=["q", "term"])

    def _each(self, values: dict[float, Any]) -> Any:
        return values

    def _gather(self, member: str) -> pd.DataFrame:
        return pd.DataFrame({each.q: getattr(each, member) for each in self})

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, terms by quantile."""
        return self._gather("params")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, terms by quantile."""
        return self._gather("bse")

    @property
    def tvalues(self) -> pd.DataFrame:
        """The t statistics, terms by quantile."""
        return self._gather("tvalues")

    @property
    def pvalues(self) -> pd.DataFrame:
        """The p-values, terms by quantile."""
        return self._gather("pvalues")

    @property
    def bias(self) -> pd.DataFrame:
        """What a correction subtracted, terms by quantile."""
        return self._gather("bias")

    @property
    def _joint(self) -> Floats:
        return self._fit.cov(slice(len(self)))

    def cov_params(self) -> pd.DataFrame:
        """Return the joint covariance, indexed by quantile and term."""
        index = pd.MultiIndex.from_product([self.q, self._fit.terms], names=["q", "term"])
        return pd.DataFrame(self._joint.reshape(len(index), -1), index, index.copy())

    def _levels(self, alpha: float, uniform: bool) -> Levels | float:
        """Return the pointwise level of each term's intervals."""
        alpha = check_share("alpha", alpha)
        if not uniform:
            return alpha
        by_term = np.einsum("kplp->pkl", self._joint)
        return Levels(hypotheses.uniform_alpha(cov, alpha) for cov in by_term)

    def conf_int(
        self, alpha: float = 0.05, uniform: bool = False, *, method: str = "t"
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One less the level.
        uniform : bool
            Widen each term's intervals so that they hold at all the quantiles together.
        method : {"t", "percentile"}
            From the standard errors, or from the quantiles of a bootstrap's draws.

        Returns
        -------
        pandas.DataFrame
            The limits in columns 0 and 1, indexed by quantile and term.
        """
        levels = self._levels(alpha, uniform)
        tables = [self._fit.coefficients(k, method).conf_int(levels) for k in self._ks]
        return pd.concat(tables, keys=self.q, names=["q", "term"])

    def tidy(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Return a row for each quantile and term, with intervals as in `conf_int`."""
        levels = self._levels(alpha, uniform)
        tables = [self._fit.tidy(k, levels) for k in self._ks]
        return pd.concat(tables, ignore_index=True)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return each term's coefficients by quantile, with how they were made."""
        return summarize(self._fit, self._ks, alpha, [])

    def test_equal_slopes(self, terms: Any = None) -> JointTest:
        """Test that slopes are the same at all the quantiles.

        Parameters
        ----------
        terms : str or list of str, optional
            By default, all but the intercept.

        Returns
        -------
        JointTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        if len(self) < 2:
            raise OptionError("Comparing slopes needs two quantiles or more. Fit a longer list.")
        fit, chosen = self._fit, self._fit.choose_terms(terms)
        places = [fit.terms.index(term) for term in chosen]
        ks = [0, len(self) - 1] if fit.core.estimator.on_a_line else list(self._ks)
        steps = np.diff(np.eye(len(self))[ks], axis=0)
        matrix = np.kron(steps, np.eye(len(fit.terms))[places])
        effect = matrix @ self.params.to_numpy().T.ravel()
        cov = matrix @ self.cov_params().to_numpy() @ matrix.T
        test = hypotheses.wald(effect, cov, fit.core.uncertainty.joint_df)
        return JointTest(f"Equal slopes across quantiles for {listed(chosen)}", *test)

    def predict(self, data: Any = None, rearrange: bool = False) -> pd.DataFrame:
        """Return each row's fitted quantiles, effects included.

        Parameters
        ----------
        data : table, optional
            New rows of known units. By default, the rows that the model was given.
        rearrange : bool
            Sort each row, so that its quantiles never cross.

        Returns
        -------
        pandas.DataFrame
            A column a quantile.
        """
        fitted = self._fit.predict(self._ks, data)
        if rearrange:
            return pd.DataFrame(np.sort(fitted.to_numpy(), axis=1), fitted.index, fitted.columns)
        return fitted

    def cdf(self, values: Any, data: Any = None) -> pd.Series:
        """Return the outcome's distribution function that the fitted quantiles imply.

        It is the share of fitted quantiles, over rows and quantiles, at or below each value, so
        fit a fine and even grid such as ``numpy.arange(1, 20) / 20``.

        Parameters
        ----------
        values : float or array_like
            Values of the outcome.
        data : table, optional
            Counterfactual rows of known units, equally weighted. By default, the sample with its
            weights.

        Returns
        -------
        pandas.Series
        """
        values, design = check_points("values", values), self._fit.design
        fitted = self.predict(data).to_numpy()
        fitted = fitted[design.rows] if data is None else fitted[np.isfinite(fitted).all(axis=1)]
        if not len(fitted):
            raise OptionError("No row of the data can be predicted. Give rows of known units.")
        weights = design.weights if data is None else None
        shares = share_below(fitted, weights, values)
        return pd.Series(shares, pd.Index(values, name=design.outcome), name="cdf")

    def plot(
        self,
        terms: Any = None,
        *,
        alpha: float = 0.05,
        uniform: bool = False,
        ols: bool = True,
        uncorrected: bool = True,
        ax: Any = None,
    ) -> "Figure":
        """Plot each term's coefficients across the quantiles.

        Parameters
        ----------
        terms : str or list of str, optional
            By default, all but the intercept.
        alpha, uniform
            The band, as in `conf_int`.
        ols : bool
            Draw the coefficient of `least_squares`.
        uncorrected : bool
            Draw the uncorrected estimates beside corrected ones.
        ax : Axes or array of Axes, optional
            Where to draw, one a term. A single Axes takes all the terms together.

        Returns
        -------
        matplotlib.figure.Figure
        """
        chosen = self._fit.choose_terms(terms)
        tidy = self.tidy(alpha, uniform)
        tidy = pd.concat([tidy[tidy["term"] == term] for term in chosen])
        plain = self.params + self.bias if self.correction and uncorrected else None
        means = self._means() if ols else None
        band = f"{100 - 100 * alpha:g}% {'uniform' if uniform else 'pointwise'} band"
        figure = plots.quantile_process(tidy, plain, means, band, ax)
        return footnote(figure, self.caveats, ax is None)

    def plot_effects(self, q: float | None = None, *, ax: Any = None) -> "Figure":
        """Plot the effects at `q`, by default the quantile nearest the median."""
        return self[q or min(self.q, key=lambda each: abs(each - 0.5))].plot_effects(ax=ax)
