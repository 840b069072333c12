"""The members of results that need only coefficients and their covariance."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from panelformula._errors import InferenceWarning, warn
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.postestimation import delta, linear_tests, path_plots
from panelformula.models.quantreg.postestimation.estimates import Estimates
from panelformula.models.quantreg.postestimation.event_study import (
    EventStudy,
    event_table,
    find_event_study,
    pretrend_test,
)
from panelformula.models.quantreg.postestimation.joint_tests import JointTest
from panelformula.models.quantreg.postestimation.long_run import long_run
from panelformula.report.caveats import footnote

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CoefficientMembers:
    """Tests, functions of coefficients and event studies, for quantiles and for least squares."""

    __slots__ = ("_fit",)
    _fit: LabelledFit

    @property
    def _estimates(self) -> Estimates:
        raise NotImplementedError

    @property
    def caveats(self) -> tuple[str, ...]:
        """Every reason to doubt these numbers."""
        raise NotImplementedError

    def _long_run_caveats(self) -> list[str]:
        return []

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses one by one.

        Parameters
        ----------
        r_matrix : str, list of str, array or tuple
            Equations such as ``"union = married"``, a matrix R for ``R b = 0``, or ``(R, r)``. With
            a list of quantiles each is tested at every quantile, unless R has a column for each row
            of ``cov_params()``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return linear_tests.t_test(self._estimates, r_matrix)

    def wald_test(self, r_matrix: Any, use_f: bool = True, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly, and with a list of quantiles at all of them together.

        Parameters
        ----------
        r_matrix : str, list of str, array or tuple
            As in `t_test`.
        use_f : bool
            Give the F form of the statistic, or else the chi-square form.
        scalar : bool
            Give the statistic as a number, or else as statsmodels' 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return linear_tests.wald_test(self._estimates, r_matrix, use_f, scalar)

    def f_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses jointly: `wald_test` in its F form."""
        return self.wald_test(r_matrix)

    def delta_method(self, expression: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate functions of the coefficients, with standard errors.

        Parameters
        ----------
        expression : str, function, or a list or dict of them
            Terms and numbers with ``+ - * / **``, ``exp``, ``expm1``, ``log``, ``log1p``, ``sqrt``
            and ``abs``; it is worked out at each quantile. A function is given ``params``, so it
            can span quantiles, and returns a number or several. A dict's keys name the rows.
        alpha : float
            One less the intervals' level.

        Returns
        -------
        pandas.DataFrame
            The columns of ``tidy()``, with ``q`` NaN in a row that spans quantiles.
            ``.attrs["caveats"]`` holds the fit's caveats and its own.

        Notes
        -----
        The variance is ``g' V g``, for the gradient g and ``V = cov_params()``. That needs the
        function to be nearly linear over the coefficients' confidence region. A denominator within
        four standard errors of zero, or a like bend, draws a caveat.

        A term is read before a function: if ``log(x)`` is a term, it means that coefficient.

        References
        ----------
        Wooldridge, J. M. (2010). *Econometric Analysis of Cross Section and Panel Data*. MIT Press.

        Examples
        --------
        >>> import panelformula as pfm
        >>> wages = pfm.datasets.load("wagepan")
        >>> result = pfm.quantreg("lwage ~ exper + expersq | nr", wages).fit([0.25, 0.75])
        >>> result[0.25].delta_method("-exper / (2 * expersq)")["estimate"].round().tolist()
        [11.0]
        >>> gap = result.delta_method(lambda b: b.loc["exper", 0.75] - b.loc["exper", 0.25])
        >>> gap["estimate"].round(2).tolist()
        [-0.07]
        """
        parts = list(delta.delta_method(self._estimates, expression, alpha))
        return delta.gather(parts, self.caveats)

    def long_run(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the effect of a lasting change in each regressor, once the outcome has settled.

        Parameters
        ----------
        alpha : float
            One less the intervals' level.

        Returns
        -------
        pandas.DataFrame
            As from `delta_method`, a row for each regressor and quantile.

        Notes
        -----
        It is the sum of the coefficients of a regressor and its lags, over one less the sum of the
        outcome's. In an error-correction model, ``diff(y) ~ lag(y) + ...``, it is the effect on the
        level. At a quantile it describes a unit whose shocks stay at that quantile, which is not
        that quantile of the long-run distribution.

        References
        ----------
        Nickell, S. (1981). Biases in dynamic models with fixed effects. *Econometrica* 49.

        Examples
        --------
        >>> import panelformula as pfm
        >>> wages = pfm.datasets.load("wagepan")
        >>> result = pfm.quantreg("lwage ~ union + lag(union) | nr + year", wages).fit()
        >>> result.bias_corrected().long_run()[["term", "estimate"]].round(1)
            term  estimate
        0  union       0.1
        """
        more = self._long_run_caveats()
        return delta.gather(long_run(self._fit, self._estimates, alpha), self.caveats, more)

    def _event_study(self, term: Any, onset: Any) -> EventStudy:
        study = find_event_study(self._fit, self._estimates.terms, term, onset)
        for caveat in study.caveats:
            warn(caveat, InferenceWarning)
        return study

    def event_study(self, term: Any = None, *, onset: Any = None, alpha: float = 0.05) -> Any:
        """Return the numbers of `plot_event_study`: ``tidy()``'s columns, and ``event_time``."""
        study = self._event_study(term, onset)
        table = event_table(self._estimates, study, alpha)
        table.attrs["caveats"] = (*self.caveats, *study.caveats)
        return table

    def test_pretrends(self, term: Any = None, *, onset: Any = None) -> JointTest:
        """Test that an event study's earlier periods are zero, at all the quantiles together.

        Parameters
        ----------
        term, onset
            As in `plot_event_study`.

        Returns
        -------
        JointTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        return pretrend_test(self._estimates, self._event_study(term, onset))

    def plot_event_study(
        self, term: Any = None, *, onset: Any = None, alpha: float = 0.05, ax: Any = None
    ) -> "Figure":
        """Plot coefficients by event time, a line a quantile, with the reference period at zero.

        Parameters
        ----------
        term : str or dict, optional
            The event-time variable, or its interaction, if the model has several. For dummies of
            your own, a dict from terms to event times, with -1 as the reference.
        onset : optional
            The first treated period. By default 0, or on a calendar the one after the reference.
        alpha : float
            One less the intervals' level.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure

        Notes
        -----
        The legend gives each quantile's joint test of the periods before the onset. With staggered
        adoption, each coefficient mixes in other periods' effects unless all cohorts share one
        path.

        References
        ----------
        Wooldridge, J. M. (2010). *Econometric Analysis of Cross Section and Panel Data*. MIT Press.

        Examples
        --------
        >>> import panelformula as pfm
        >>> roads = pfm.datasets.load("driving")
        >>> start = roads["year"].where(roads["perse"] > 0).groupby(roads["state"]).transform("min")
        >>> roads["k"] = (roads["year"] - start).clip(-3, 3).fillna(-1).astype(int)
        >>> model = pfm.quantreg("log(totfatrte) ~ C(k, Treatment(-1)) | state + year", roads)
        >>> model.fit([0.25, 0.75]).plot_event_study().axes[0].get_xlabel()
        'Event time'
        """
        study, outcome = self._event_study(term, onset), self._fit.design.outcome
        figure = path_plots.event_study(self._estimates, study, outcome, alpha, ax)
        return footnote(figure, (*self.caveats, *study.caveats), ax is None)
