"""What the results of a quantile regression and of its mean regression have in common."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from panelformula.base import delta_method
from panelformula.base.diagnostics import (
    Diagnostic,
    caveats_among,
    raise_caveats,
)
from panelformula.base.results import Results
from panelformula.inference.joint_tests import JointTest
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.postestimation import path_plots
from panelformula.models.quantreg.postestimation.event_study import EventStudy, find_event_study
from panelformula.models.quantreg.postestimation.long_run import long_run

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

    def _event_study(self, term: Any, onset: Any) -> EventStudy:
        study = find_event_study(self._fit, self._estimates.terms, term, onset)
        raise_caveats(study.diagnostics)
        return study

    def event_study(self, term: Any = None, *, onset: Any = None, alpha: float = 0.05) -> Any:
        """Return the numbers of `plot_event_study`: ``tidy()``'s columns, and ``event_time``."""
        study = self._event_study(term, onset)
        table = study.table(self._estimates, alpha)
        table.attrs["caveats"] = (*self.caveats, *caveats_among(study.diagnostics))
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
        return self._event_study(term, onset).test_pretrends(self._estimates)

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
            The first treated period. By default 0, or on a calendar the one after the reference.
        alpha : float
            One less the intervals' level.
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
        study = self._event_study(term, onset)
        figure = path_plots.event_study(self._estimates, study, self._fit.design.outcome, alpha, ax)
        return self._with_caveats(figure, caveats, ax, study.diagnostics)
