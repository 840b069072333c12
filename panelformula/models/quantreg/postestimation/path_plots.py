"""Plots of effects over time: event studies and impulse responses."""

from contextlib import suppress
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._errors import EstimationError
from panelformula.inference.estimates import Estimates
from panelformula.models.quantreg.postestimation.event_study import (
    EventStudy,
    event_table,
    pretrend_test,
)
from panelformula.report import style
from panelformula.report.tables import UNCORRECTED_MARK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Shapes, so that grey print keeps the quantiles apart.
_MARKERS = "os^Dv"
# Of the gap between periods: each quantile's offset, and the most that all of them take.
_OFFSET, _SPREAD = 0.16, 0.6
# As many labels of three characters as fit under a figure six inches wide.
_MOST_TICKS = 16


def _time_axis(panel: Any, places: Any, labels: list[str], title: str, most: int) -> None:
    every = -(-len(places) // most)
    # Zero keeps its label.
    first = labels.index("0") % every if "0" in labels else 0
    panel.set_xticks(places[first::every], labels[first::every])
    panel.set_xlabel(title)
    panel.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)


def event_study(
    found: Estimates, study: EventStudy, outcome: str, alpha: float, ax: Any
) -> "Figure":
    """Draw each quantile's coefficients by event time, with its test of the earlier periods."""
    tables = [event_table(one, study, alpha) for one in found.vectors()]
    numeric = all(isinstance(time, Real) for time in study.times)
    places = np.array(study.times if numeric else range(len(study.times)), dtype=float)
    figure, (panel,) = style.panels(1, ax)
    gap = np.diff(places).min() * min(_OFFSET, _SPREAD / len(tables))
    entries: dict[str, Any] = {}
    for k, (one, table) in enumerate(zip(found.vectors(), tables, strict=True)):
        x, look = places + gap * (k - (len(tables) - 1) / 2), style.series(k)
        look["linewidth"] = 1.1
        name = f"q = {one.labels[0]:g}" if "q" in table else "Mean"
        with suppress(EstimationError):
            if study.earlier:
                p_value = pretrend_test(one, study).pvalue
                name += f" (pre-trends p {'< 0.001' if p_value < 0.001 else f'= {p_value:.3f}'})"
        marker = _MARKERS[k % len(_MARKERS)]
        (entries[name],) = panel.plot(x, table["estimate"], marker=marker, markersize=4, **look)
        panel.vlines(x, table["conf_low"], table["conf_high"], color=look["color"], linewidth=1)
    zeros = places[[term is None for term in study.terms]]
    if len(zeros):
        ring: dict[str, Any] = {"color": "black", "markerfacecolor": "white", "markersize": 7}
        (entries["Reference period"],) = panel.plot(zeros, 0 * zeros, "o", **ring)
    if study.onset and study.onset < len(places):
        start = places[study.onset - 1 : study.onset + 1].mean()
        panel.axvline(start, color=style.GREY, linewidth=0.8, linestyle=":", zorder=0)
    labels = [
        f"{time:g}".replace("-", "\N{MINUS SIGN}")
        if numeric
        else style.label(str(time).removesuffix(" 00:00:00"), 10)
        for time in study.times
    ]
    most = _MOST_TICKS * 3 // min(max(3, *map(len, labels)), 10)
    _time_axis(panel, places, labels, "Event time", most)
    caption = f"Effect on {outcome}, with {100 - 100 * alpha:g}% confidence intervals"
    panel.set_ylabel(style.label(caption, 40))
    style.legend([panel], entries, False)
    return figure


def responses(tidy: pd.DataFrame, means: Any, caption: list[str], band: str, ax: Any) -> "Figure":
    """Draw a panel a term: each quantile's response by horizon, and perhaps the mean's."""
    from matplotlib.patches import Patch

    blocks = list(tidy.groupby("term", sort=False))
    figure, axes = style.panels(len(blocks), ax)
    entries: dict[str, Any] = {}
    for panel, (term, block) in zip(axes, blocks, strict=True):
        for k, (q, path) in enumerate(block.groupby("q")):
            look, x = style.series(k), path["horizon"]
            marks: dict[str, Any] = {"marker": _MARKERS[k % len(_MARKERS)], "markersize": 3.5}
            (entries[f"q = {q:g}"],) = panel.plot(x, path["estimate"], **marks, **look)
            bounds, colour = (path["conf_low"], path["conf_high"]), look["color"]
            if len(x) == 1:
                panel.vlines(x, *bounds, color=colour)
            else:
                panel.fill_between(x, *bounds, color=colour, **style.BAND)
        if means is not None and term in means.index:
            mean: dict[str, Any] = {"color": "black", "linestyle": ":"}
            (entries[means.index.name],) = panel.plot(means.columns, means.loc[term], **mean)
        horizons = np.unique(block["horizon"])
        most = _MOST_TICKS // (1 if len(axes) == 1 else 2) + 1
        _time_axis(panel, horizons, list(map(str, horizons)), "Horizon", most)
        left = tidy["corrected"].any() and not block["corrected"].all()
        panel.set_title(style.label(term + UNCORRECTED_MARK * bool(left)))
    entries[band] = Patch(color=style.GREY, **style.BAND)
    axes[0].set_ylabel("\n".join(style.label(line, 40) for line in caption))
    style.legend(axes, entries, ax is None)
    return figure
