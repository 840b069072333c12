"""Fan charts, predictive densities, and a backtest's record."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from panelformula._errors import DataError
from panelformula._typing import Floats, Ints
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.design import Grouping
from panelformula.data.labels import read_labels
from panelformula.data.table import Table
from panelformula.models.quantreg.forecasting.skew_t import SkewT
from panelformula.models.quantreg.plots import against_time
from panelformula.report import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The quantiles of a fan chart: the ends of three central ranges, and the median.
FAN = np.array([0.05, 0.15, 0.25, 0.5, 0.75, 0.85, 0.95])
# What one page has room for.
_MAX_FANS = 12
_MAX_BARS = 40
# The tail that a density plot leaves off, and the points on each curve.
_UNSHOWN_TAIL = 0.005
_CURVE_POINTS = 400
# The bins of a histogram of probability integral transforms.
_PIT_BINS = 10


class RowLabels(NamedTuple):
    """The index of some rows, and their units and periods where the data give them."""

    labels: pd.Index
    unit: Grouping | None
    time: Grouping | None

    @classmethod
    def read(cls, table: Table, fitted: Panel) -> Self:
        """Read the unit and period columns of a `fitted` panel from a table, if it has them."""
        unit = time = None
        if fitted.unit and fitted.unit.name in table:
            unit = read_labels(table.column(fitted.unit.name), lambda _: None)
        if fitted.time and fitted.time.name in table:
            try:
                time = Panel(unit, table.column(fitted.time.name), fitted=fitted).time
            except DataError:
                # The predictions did without the periods, and so can a plot.
                time = None
        return cls(table.index, unit, time)

    def names(self, rows: Ints) -> list[str]:
        """Name rows by unit and period, or by their index if those do not tell them apart."""
        groupings = [
            column for column in (self.unit, self.time) if column and _covers(column, rows)
        ]
        columns = [grouping.labels[grouping.codes[rows]] for grouping in groupings]
        names = [", ".join(map(_printed, labels)) for labels in zip(*columns, strict=True)]
        if len(set(names)) < len(rows):
            return list(map(_printed, self.labels[rows]))
        return names

    def series(self, rows: Ints) -> dict[str, tuple[Ints, pd.Index]]:
        """Return the rows and the horizontal axis of each panel of a fan chart, by its title.

        An axis with no name is not one of time.
        """
        if self.time is not None and _covers(self.time, rows):
            units = self.unit.codes[rows] if self.unit else np.zeros(len(rows), dtype=np.int64)
            periods = self.time.codes[rows]
            is_panel = not pd.MultiIndex.from_arrays([units, periods]).has_duplicates
            if is_panel and len(np.unique(units)) < len(rows):
                panels = {}
                for code in np.unique(units)[:_MAX_FANS]:
                    members = rows[units == code][np.argsort(periods[units == code])]
                    title = str(self.unit.labels[code]) if self.unit and code >= 0 else ""
                    axis = self.time.labels[self.time.codes[members]].rename(self.time.name)
                    panels[title] = members, axis
                return panels
        return {"": (rows[-_MAX_BARS:], pd.Index(self.names(rows[-_MAX_BARS:])))}


def _covers(grouping: Grouping, rows: Ints) -> bool:
    return bool(np.all(grouping.codes[rows] >= 0))


def _printed(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00")


def fan_chart(fans: Mapping[str, pd.DataFrame], outcome: str, ax: Any) -> "Figure":
    """Draw a panel for each table, which has a column for each quantile of `FAN`."""
    figure, axes = style.panels(len(fans), ax)
    look = style.series(0)
    entries = {}
    for panel, (title, fan) in zip(axes, fans.items(), strict=True):
        values = fan.to_numpy().T
        median = fan.iloc[:, len(FAN) // 2]
        is_path = fan.index.name is not None and len(fan) > 1
        if is_path:
            entries["Median"] = against_time(panel, median, look)
        else:
            (entries["Median"],) = panel.plot(median.to_numpy(), "_", color="black", markersize=12)
            names = [style.label(name, 20) for name in fan.index]
            panel.set_xticks(range(len(fan)), names, rotation=90 if len(fan) > 6 else 0)
            panel.set_xlim(-1, len(fan))
        places = entries["Median"].get_xdata()
        for j in range(len(FAN) // 2):
            low, high = values[[j, -1 - j]]
            shade = {"color": look["color"], "alpha": 0.15 + 0.07 * j, "linewidth": 0}
            entries[f"Central {FAN[-1 - j] - FAN[j]:.0%}"] = (
                panel.fill_between(places, low, high, **shade)
                if is_path
                else panel.bar(places, high - low, 0.6, low, **shade)
            )
        panel.use_sticky_edges = False
        panel.set(title=style.label(title), ylabel=style.label(outcome))
    style.legend(axes, entries, ax is None)
    return figure


def densities(
    curves: Mapping[str, tuple[Sequence[str], SkewT]], p: float, outcome: str, ax: Any
) -> "Figure":
    """Draw a panel of named densities for each title, and shade each below its `p` quantile."""
    figure, axes = style.panels(len(curves), ax)
    entries = {}
    tail = min(_UNSHOWN_TAIL, p / 2)
    for panel, (title, (names, skew_t)) in zip(axes, curves.items(), strict=True):
        low, cutoff, high = skew_t.quantile(np.array([tail, p, 1 - tail])).T
        points = np.linspace(low, high, _CURVE_POINTS, axis=1)
        tail_points = np.linspace(low, cutoff, _CURVE_POINTS, axis=1)
        heights = skew_t.pdf(points)
        tail_heights = skew_t.pdf(tail_points)
        for j, name in enumerate(names):
            look = style.series(j)
            (entries[name],) = panel.plot(points[j], heights[j], **look)
            panel.fill_between(tail_points[j], tail_heights[j], color=look["color"], **style.BAND)
        caption = f"{outcome}, with the lowest {100 * p:g}% shaded"
        panel.set(title=style.label(title), xlabel=style.label(caption, 44), ylabel="Density")
        panel.set_ylim(bottom=0)
    style.legend(axes, entries, ax is None)
    return figure


def backtest(coverage: pd.DataFrame, gains: pd.DataFrame, pits: Floats | None, ax: Any) -> "Figure":
    """Draw the running gain over the benchmark, the running coverage, and a histogram of `pits`.

    The two tables have a row for each period and a column for each quantile. A single Axes gets
    the gain alone.
    """
    is_single = ax is not None and np.size(ax) == 1
    figure, axes = style.panels(1 if is_single else 2 if pits is None else 3, ax)
    entries = {}
    for j, q in enumerate(gains.columns):
        look = style.series(j)
        entries[f"q = {q:g}"] = against_time(axes[0], gains[q], look)
        if not is_single:
            against_time(axes[1], coverage[q], look)
            axes[1].axhline(q, color=look["color"], linewidth=0.6)
    axes[0].axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
    axes[0].set(title="Skill, as it built up", ylabel="Share of benchmark's loss saved")
    if not is_single:
        axes[1].set(title="Coverage so far", ylabel="Share at or below the forecast")
    if pits is not None and not is_single:
        look = {"color": style.series(0)["color"], "edgecolor": "white"}
        axes[2].hist(pits, _PIT_BINS, range=(0, 1), density=True, **look)
        axes[2].axhline(1, color="black", linewidth=0.8, linestyle=":")
        axes[2].set(title="PITs, ideally flat", xlabel="Forecast cdf at the outcome")
    style.legend(axes, entries, ax is None)
    return figure
