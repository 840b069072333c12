"""`PredictivePaths`: a predictive distribution for each row and each horizon of a projection."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._errors import OptionError, UnknownHorizonError
from panelformula._options import check_share
from panelformula._typing import Ints
from panelformula.base.diagnostics import Diagnostic
from panelformula.base.results import Checked
from panelformula.models.quantreg.forecasting import plots
from panelformula.models.quantreg.forecasting.predictive import Predictive
from panelformula.models.quantreg.forecasting.skew_t import SkewT
from panelformula.report.numbers import brief, listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More panels than this crowd a page.
_ROWS_SHOWN = 6


class PredictivePaths(Checked):
    """Distributions by horizon, from a local projection's ``res.predictive(data)``.

    ``forecast[h]`` is one horizon's `Predictive`. The methods here take the same values as its do,
    and return a column for each horizon, or for each horizon and value.
    """

    def __init__(
        self, by_horizon: Mapping[int, Predictive], outcome: str, inherited: Sequence[Diagnostic]
    ) -> None:
        self._by_horizon = by_horizon
        self._outcome = outcome
        self._inherited = [diagnostic for diagnostic in inherited if diagnostic.is_caveat]

    def __getitem__(self, horizon: int) -> Predictive:
        if horizon not in self:
            raise UnknownHorizonError(
                f"Horizon {horizon!r} was not fitted. The horizons are {listed(self.horizons, 12)}."
            )
        return self._by_horizon[horizon]

    def __iter__(self) -> Iterator[Predictive]:
        return iter(self._by_horizon.values())

    def __contains__(self, horizon: object) -> bool:
        return horizon in self.horizons

    def __len__(self) -> int:
        return len(self._by_horizon)

    @property
    def horizons(self) -> list[int]:
        """The horizons, in rising order."""
        return list(self._by_horizon)

    def _gather(self, tables: Sequence[Any]) -> pd.DataFrame:
        return pd.concat(tables, axis=1, keys=self.horizons, names=["horizon"])

    @property
    def params(self) -> pd.DataFrame:
        """Each row's skew t, with columns by horizon and parameter."""
        return self._gather([forecast.params for forecast in self])

    @property
    def largest_miss(self) -> float:
        """The farthest that any distribution puts a quantile from its prediction."""
        return float(np.fmax.reduce([forecast.largest_miss for forecast in self]))

    @property
    def n_crossed(self) -> pd.Series:
        """At each horizon, the number of rows whose predicted quantiles were out of order."""
        counts = [forecast.n_crossed for forecast in self]
        return pd.Series(counts, pd.Index(self.horizons, name="horizon"))

    def quantile(self, p: Any) -> pd.DataFrame:
        """Return the value that the outcome falls below with probability `p`."""
        return self._gather([forecast.quantile(p) for forecast in self])

    def shortfall(self, p: Any = 0.05) -> pd.DataFrame:
        """Return the expected shortfall: the outcome's mean when it is below its `p` quantile."""
        return self._gather([forecast.shortfall(p) for forecast in self])

    def cdf(self, y: Any) -> pd.DataFrame:
        """Return the probability that the outcome is at most `y`."""
        return self._gather([forecast.cdf(y) for forecast in self])

    def pdf(self, y: Any) -> pd.DataFrame:
        """Return the outcome's density at `y`."""
        return self._gather([forecast.pdf(y) for forecast in self])

    @cached_property
    def _own_diagnostics(self) -> list[Diagnostic]:
        return [check for forecast in self for check in forecast._own_diagnostics]

    @property
    def _diagnostics(self) -> list[Diagnostic]:
        return [*self._inherited, *self._own_diagnostics]

    def _paths(self, rows: Any) -> dict[str, SkewT]:
        """Return by name the chosen rows' distributions, with a row for each horizon."""
        predicted = [forecast._choose(rows, limit=None) for forecast in self]
        chosen: Ints = reduce(np.intersect1d, predicted)
        if not len(chosen):
            raise OptionError(
                "None of these rows is predicted at every horizon. Pass the rows to predictive()."
            )
        if rows is None:
            chosen = chosen[-_ROWS_SHOWN:]
        parameters = np.array([forecast._of_rows(chosen) for forecast in self])
        names = next(iter(self))._rows.names(chosen)
        return {name: SkewT(*parameters[:, :, j].swapaxes(0, 1)) for j, name in enumerate(names)}

    def plot(self, rows: Any = None, *, ax: Any = None, caveats: bool = True) -> "Figure":
        """Draw a fan chart across the horizons for each row.

        Parameters
        ----------
        rows : label or list of labels, optional
            Of the data's index. By default, the last six.
        ax : Axes or array of Axes, optional
            Where to draw, one a row.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.

        Returns
        -------
        matplotlib.figure.Figure
        """
        horizons = pd.Index(self.horizons, name="Horizon")
        fans = {
            name: pd.DataFrame(skew_t.quantile(plots.FAN), horizons)
            for name, skew_t in self._paths(rows).items()
        }
        return self._with_caveats(plots.fan_chart(fans, self._outcome, ax), caveats, ax)

    def plot_density(
        self, rows: Any = None, *, p: float = 0.05, ax: Any = None, caveats: bool = True
    ) -> "Figure":
        """Plot each row's density at every horizon, with the lowest `p` of it shaded.

        Parameters
        ----------
        rows, ax, caveats
            As in `plot`.
        p : float
            The probability of the shaded tail.

        Returns
        -------
        matplotlib.figure.Figure
        """
        labels = [f"h = {horizon}" for horizon in self.horizons]
        curves = {name: (labels, skew_t) for name, skew_t in self._paths(rows).items()}
        figure = plots.densities(curves, check_share("p", p), self._outcome, ax)
        return self._with_caveats(figure, caveats, ax)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self._outcome}; h = {listed(self.horizons)}; "
            f"{self.n_crossed.sum():,} crossed; largest miss {brief(self.largest_miss)}>"
        )
