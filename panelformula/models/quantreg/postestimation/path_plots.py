"""Plots of effects over time: event studies and impulse responses."""

import math
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula.inference.estimates import Estimates
from panelformula.models.quantreg.postestimation.event_study import EventStudy
from panelformula.report import style
from panelformula.report.tables import UNCORRECTED_MARK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Shapes, so that grey print keeps the quantiles apart.
_MARKERS = "os^Dv"
# As shares of the gap between periods: how far apart two quantiles' points are drawn, and the most
# that all of them may take, so that each period's points still read as a group.
_OFFSET = 0.16
_SPREAD = 0.6
# As many labels of three characters as fit under a figure six inches wide.
_MAX_TICKS = 16


def event_study(
    estimates: Estimates, study: EventStudy, outcome: str, alpha: float, ax: Any
) -> "Figure":
    """Draw each quantile's effects by event time, with its test of the periods before the event."""
    is_numeric = all(isinstance(time, Real) for time in study.times)
    places = np.array(study.times if is_numeric else range(len(study.times)), dtype=float)
    vectors = list(estimates.vectors())
    tables = [study.table(vector, alpha) for vector in vectors]
    figure, (panel,) = style.panels(1, ax)
    offset = np.diff(places).min(initial=np.ptp(places) or 1) * min(_OFFSET, _SPREAD / len(tables))
    legend: dict[str, Any] = {}
    for k, (vector, table) in enumerate(zip(vectors, tables, strict=True)):
        x = places + offset * (k - (len(tables) - 1) / 2)
        look = _look(k, linewidth=1.1, markersize=4)
        [line] = panel.plot(x, table["estimate"], **look)
        panel.vlines(x, table["conf_low"], table["conf_high"], color=look["color"], linewidth=1)
        legend[_legend_entry(vector, study)] = line
    references = places[study.is_reference]
    if len(references):
        ring: dict[str, Any] = {"color": "black", "markerfacecolor": "white", "markersize": 7}
        [legend["Reference period"]] = panel.plot(references, 0 * references, "o", **ring)
    if study.onset and study.onset < len(places):
        event = places[study.onset - 1 : study.onset + 1].mean()
        panel.axvline(event, color=style.GREY, linewidth=0.8, linestyle=":", zorder=0)
    labels = [_tick_label(time) for time in study.times]
    label_width = min(max(3, *map(len, labels)), 10)
    _time_axis(panel, places, labels, "Event time", _MAX_TICKS * 3 // label_width)
    caption = f"Effect on {outcome}, with {100 - 100 * alpha:g}% confidence intervals"
    panel.set_ylabel(style.label(caption, 40))
    style.legend([panel], legend, False)
    return figure


def _look(k: int, **more: float) -> dict[str, Any]:
    """Return how the k-th quantile's line is drawn."""
    return {**style.series(k), "marker": _MARKERS[k % len(_MARKERS)], **more}


def _legend_entry(vector: Estimates, study: EventStudy) -> str:
    name = f"q = {vector.labels[0]:g}" if vector.axis == "q" else "Mean"
    if not study.leads:
        return name
    return f"{name} (pre-trends {study.test_pretrends(vector).brief})"


def _tick_label(time: Any) -> str:
    if isinstance(time, Real):
        return f"{time:g}".replace("-", "\N{MINUS SIGN}")
    return style.label(str(time).removesuffix(" 00:00:00"), 10)


def _time_axis(panel: Any, places: Any, labels: list[str], title: str, max_ticks: int) -> None:
    every = math.ceil(len(places) / max_ticks)
    # Zero keeps its label.
    first = labels.index("0") % every if "0" in labels else 0
    panel.set_xticks(places[first::every], labels[first::every])
    panel.set_xlabel(title)
    panel.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)


def responses(tidy: pd.DataFrame, means: Any, caption: list[str], band: str, ax: Any) -> "Figure":
    """Draw a panel a term: each quantile's response by horizon, and perhaps the mean's."""
    from matplotlib.patches import Patch

    by_term = list(tidy.groupby("term", sort=False))
    figure, axes = style.panels(len(by_term), ax)
    max_ticks = _MAX_TICKS + 1 if len(axes) == 1 else _MAX_TICKS // 2 + 1
    legend: dict[str, Any] = {}
    for panel, (term, rows) in zip(axes, by_term, strict=True):
        for k, (q, path) in enumerate(rows.groupby("q")):
            x = path["horizon"]
            look = _look(k, markersize=3.5)
            [legend[f"q = {q:g}"]] = panel.plot(x, path["estimate"], **look)
            bounds = (path["conf_low"], path["conf_high"])
            if len(x) == 1:
                panel.vlines(x, *bounds, color=look["color"])
            else:
                panel.fill_between(x, *bounds, color=look["color"], **style.BAND)
        if means is not None and term in means.index:
            dotted: dict[str, Any] = {"color": "black", "linestyle": ":"}
            [legend[means.index.name]] = panel.plot(means.columns, means.loc[term], **dotted)
        horizons = np.unique(rows["horizon"])
        _time_axis(panel, horizons, list(map(str, horizons)), "Horizon", max_ticks)
        left_uncorrected = tidy["corrected"].any() and not rows["corrected"].all()
        panel.set_title(style.label(term + UNCORRECTED_MARK if left_uncorrected else term))
    legend[band] = Patch(color=style.GREY, **style.BAND)
    axes[0].set_ylabel("\n".join(style.label(line, 40) for line in caption))
    style.legend(axes, legend, ax is None)
    return figure
