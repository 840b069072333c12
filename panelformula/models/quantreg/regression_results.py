"""What the results of a quantile regression and of its mean regression have in common."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from panelformula._options import check_choice
from panelformula.base import delta_method
from panelformula.base.diagnostics import Diagnostic, caveats_among, raise_caveats
from panelformula.base.results import Results
from panelformula.formula.sunab import cells_of
from panelformula.inference.joint_tests import JointTest
from panelformula.models.quantreg.diagnostics import staggered_adoption
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.postestimation import path_plots
from panelformula.models.quantreg.postestimation.cohort_averages import AverageEffects
from panelformula.models.quantreg.postestimation.event_study import EventStudy, find_event_study
from panelformula.models.quantreg.postestimation.long_run import long_run
from panelformula.report.record import Table
from panelformula.report.tables import Column

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RegressionResults(Results):
    """The coefficients of a formula's terms, with long-run effects and event studies."""

    _fit: LabelledFit

    def _long_run_diagnostics(self) -> list[Diagnostic]:
        """Return the reasons to doubt long-run effects that are not reasons to doubt the fit."""
        return []

    def long_run(self, alpha: float = 0.05, *, method: str = "t") -> pd.DataFrame:
        """Estimate the effect of a lasting change in each regressor, once the outcome has settled.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"t", "percentile"}
            Take the intervals from the standard errors, or from a bootstrap's draws.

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
        diagnostics = self._long_run_diagnostics()
        rows = long_run(self._fit, self._estimates, alpha, method)
        return delta_method.gather(rows, self.caveats, diagnostics)

    def aggregate(self, by: str = "overall") -> AverageEffects:
        """Average the coefficients of ``sunab()`` over cohorts and periods.

        Parameters
        ----------
        by : {"overall", "event", "cohort", "cell"}
            One effect over all treated observations; one for each event time; one for each cohort's
            treated periods; or one for each cohort and event time.

        Returns
        -------
        AverageEffects
            Results with ``params``, ``bse``, ``conf_int()``, ``tidy()`` and ``summary()``.

        Notes
        -----
        Each coefficient is weighted by its observations in the fitted sample, and the standard
        errors take those weights as fixed. An average of effects on conditional quantiles is not
        the gap between two distributions' quantiles, which ``pfm.did`` estimates.

        References
        ----------
        Sun, L. and Abraham, S. (2021). Estimating dynamic treatment effects in event studies with
        heterogeneous treatment effects. *Journal of Econometrics* 225, 175-199.

        Examples
        --------
        The true effect is 1 here.

        >>> import panelformula as pfm
        >>> data = pfm.simulate.galvao_kato(n_units=600, n_periods=10, seed=0)
        >>> data["start"] = (data["id"] % 3).map({1: 4, 2: 7})
        >>> data["y"] += data["time"] >= data["start"]
        >>> result = pfm.quantreg("y ~ sunab(start, time) + x | id + time", data).fit()
        >>> result.aggregate().params.round().to_dict()
        {'overall effect': 1.0}
        """
        check_choice("by", by, ("overall", "event", "cohort", "cell"))
        return AverageEffects(self, by)

    def _tables(self, alpha: float) -> list[Table]:
        if cells_of(self._fit.design):
            return AverageEffects(self, None)._tables(alpha)
        return super()._tables(alpha)

    def _table_columns(self, alpha: float) -> list[Column]:
        if cells_of(self._fit.design):
            return AverageEffects(self, None)._table_columns(alpha)
        return super()._table_columns(alpha)

    def _event_study(self, term: Any, onset: Any) -> tuple[EventStudy, list[Diagnostic]]:
        """Find the event study, and raise the caveats that the fit itself does not have."""
        study = find_event_study(self._fit, self._estimates.terms, term, onset)
        diagnostics = [*study.diagnostics, *staggered_adoption.diagnose_study(self._fit, study)]
        raise_caveats(diagnostics)
        return study, diagnostics

    def event_study(self, term: Any = None, *, onset: Any = None, alpha: float = 0.05) -> Any:
        """Return the numbers that `plot_event_study` draws.

        Parameters
        ----------
        term, onset, alpha
            As in `plot_event_study`.

        Returns
        -------
        pandas.DataFrame
            The columns of ``tidy()`` and ``event_time``, with a zero at the reference period.
        """
        study, diagnostics = self._event_study(term, onset)
        table = study.table(self._estimates, alpha)
        table.attrs["caveats"] = (*self.caveats, *caveats_among(diagnostics))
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
        study, _ = self._event_study(term, onset)
        return study.test_pretrends(self._estimates)

    def plot_event_study(
        self,
        term: Any = None,
        *,
        onset: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
        caveats: bool = True,
    ) -> "Figure":
        """Plot coefficients by event time, a line a quantile, with the reference period at zero.

        Parameters
        ----------
        term : str or dict, optional
            The event-time variable, or its interaction, if the model has several. For dummies of
            your own, a dict from terms to event times, with -1 as the reference.
        onset : optional
            The first treated period. By default 0, or else the one after a named reference.
        alpha : float
            One minus the confidence level.
        ax : Axes, optional
            Where to draw.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.

        Returns
        -------
        matplotlib.figure.Figure

        Notes
        -----
        The legend gives each quantile's joint test of the periods before the onset. With staggered
        adoption, an ordinary dummy for an event time mixes in other periods' effects unless all
        cohorts share one path. A model with ``sunab()`` has no such fault, and its averages over
        cohorts are drawn.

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
        study, diagnostics = self._event_study(term, onset)
        figure = path_plots.event_study(self._estimates, study, self._fit.design.outcome, alpha, ax)
        return self._with_caveats(figure, caveats, ax, diagnostics)
