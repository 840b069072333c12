"""Each unit's statistics with their labels, before and after a correction."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from panelformula._errors import EstimationError
from panelformula._options import check_choice, require_at_most
from panelformula._typing import Bools, Floats, Ints
from panelformula.data.design import Design, Dropped
from panelformula.linalg.groups import Groups
from panelformula.models.heterogeneity import statistics
from panelformula.models.heterogeneity.jackknife import CORRECTIONS, Subpanels, cut
from panelformula.models.heterogeneity.moments import (
    FirstStepError,
    GroupMoments,
    group_moments,
    moment_names,
)

# With two units every correlation across them is plus or minus one.
_FEWEST_UNITS = 3
# Labels are Python objects, and a density takes about a millisecond for each.
_MAX_GROUPS = 100_000
#: Rows of a table of moments or of points, over all groups: about 1 GB with its labels.
MAX_ROWS = 10_000_000
#: Numbers held for standard errors or in a covariance matrix: 400 MB for each copy.
MAX_CELLS = 50_000_000


class Grouping(NamedTuple):
    """The ``by=`` groups' labels, the members' places sorted by group, and each group's run."""

    labels: list[Any]
    order: Ints
    runs: Groups


@dataclass(frozen=True)
class DynamicsFit:
    """The outcome of `heterogeneity`.

    Attributes
    ----------
    first
        The outcome net of regressors and further effects.
    members, subpanels
        The design's units that are in use, and their statistics.
    lost_units
        The other units, counted by reason.
    lagged
        The regressors that hold the outcome's own past.
    """

    model: Any
    design: Design
    first: statistics.FirstStep
    lags: int
    members: Ints
    subpanels: Subpanels
    dropped: Dropped
    lost_units: dict[str, int]
    correction: str | None = None
    lagged: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The names of each unit's statistics."""
        return statistics.statistic_names(self.lags)

    @property
    def lengths(self) -> Ints:
        """The number of observations of each member."""
        return self.units.sizes[self.members]

    @cached_property
    def units(self) -> Groups:
        """The rows of all the design's units."""
        return Groups.from_codes(self.design.effects[0].codes)

    def place(self, statistic: str) -> int:
        """Return the place of a statistic that a caller named."""
        check_choice(f"With lags={self.lags}, statistic", statistic, self.names)
        return self.names.index(statistic)

    def without(self, unusable: Bools, reason: str) -> "DynamicsFit":
        """Leave out some of the members, and count them."""
        if not unusable.any():
            return self
        rows = int(self.units.sizes[self.members[unusable]].sum())
        lost = self.lost_units | {reason: int(unusable.sum())}
        if np.count_nonzero(~unusable) < _FEWEST_UNITS:
            causes = ", ".join(f"{count:,} {why}" for why, count in lost.items())
            raise EstimationError(
                f"Fewer than {_FEWEST_UNITS} units are left. Units dropped: {causes}. Use fewer "
                "lags, a lower order of correction, or a longer panel."
            )
        return replace(
            self,
            members=self.members[~unusable],
            subpanels=self.subpanels._replace(values=self.subpanels.values[..., ~unusable]),
            dropped=Dropped({**self.dropped.rows, reason: rows}, self.dropped.columns),
            lost_units=lost,
        )

    def corrected(self, method: str) -> "DynamicsFit":
        """Add the subpanels of a jackknife, leaving out the units that cannot give them."""
        shortest = max(CORRECTIONS[method][0]) * max(self.lags + 1, 2)
        short = self.lengths < shortest
        fit = self.without(short, f"too short for the jackknife (under {shortest} rows)")
        y, positions = fit.series(fit.members)
        subpanels = cut(
            Groups(fit.lengths),
            method,
            lambda groups: statistics.unit_statistics(y, groups, positions, fit.lags),
        )
        fit = replace(fit, subpanels=subpanels, correction=method)
        undefined = np.isnan(subpanels.values.sum(axis=(0, 1)))
        return fit.without(undefined, "constant, or without a lag's pairs, in one subpanel")

    def series(self, chosen: Ints) -> tuple[Floats, Ints]:
        """Return some units' net outcome, and each observation's place in time."""
        rows = self.units.rows(chosen)
        time = self.design.time
        assert time is not None
        return self.first.y[rows], time.positions[time.codes[rows]]

    @cached_property
    def grouping(self) -> Grouping:
        """The members' ``by=`` groups. Without any, they are one group labelled None."""
        count = len(self.members)
        if not self.design.groups:
            return Grouping([None], np.arange(count), Groups(np.array([count])))
        by = self.design.groups[0]
        codes = by.codes[self.units.starts[self.members]]
        runs = Groups.from_codes(codes)
        require_at_most(runs.count, _MAX_GROUPS, "groups", "Give by= a coarser column.")
        labels = by.labels[np.unique(codes)].tolist()
        if runs.sizes.min() < _FEWEST_UNITS:
            label = labels[int(np.argmax(runs.sizes < _FEWEST_UNITS))]
            raise EstimationError(
                f"The group {by.name} = {label!r} has fewer than {_FEWEST_UNITS} usable "
                "units. Merge it with another, or leave it out."
            )
        return Grouping(labels, np.argsort(codes, kind="stable"), runs)

    def by_group(self, statistic: str) -> list[Subpanels]:
        """Return each group's values of one statistic in every subpanel."""
        values = self.subpanels.values[:, self.place(statistic)][:, self.grouping.order]
        blocks = self.grouping.runs.split(values)
        return [Subpanels(block, self.subpanels.weights) for block in blocks]

    @cached_property
    def moments(self) -> GroupMoments:
        """The moments across each group's units."""
        _, order, runs = self.grouping
        n_moments = runs.count * len(moment_names(self.names))
        fix = "Use fewer lags or groups."
        require_at_most(n_moments, MAX_ROWS, "moments over all groups", fix)
        n_cells = n_moments * len(self.first.influence)
        require_at_most(n_cells, MAX_CELLS, "moments times regressors", fix)
        return self.moments_of(order, runs)

    def moments_of(self, chosen: Ints, runs: Groups, keep_terms: bool = False) -> GroupMoments:
        """Return the moments of some members, which are sorted into these groups."""
        units = self.members[chosen]
        first = self.first
        return group_moments(
            self.subpanels._replace(values=self.subpanels.values.take(chosen, axis=-1)),
            runs,
            FirstStepError(
                first.leverage[:, units],
                first.influence[:, units],
                first.influence @ first.influence.T,
            ),
            keep_terms,
        )

    def covariance(self, groups: Ints) -> Floats:
        """Return the joint covariance of these groups' moments."""
        _, order, runs = self.grouping
        n_moments = len(groups) * len(moment_names(self.names))
        n_cells = n_moments * max(n_moments, int(runs.sizes[groups].max()))
        require_at_most(n_cells, MAX_CELLS, "covariances", "Use fewer lags or groups.")
        chosen = order[runs.rows(groups)]
        return self.moments_of(chosen, Groups(runs.sizes[groups]), keep_terms=True).covariance()
