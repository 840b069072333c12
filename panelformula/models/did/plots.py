"""Plots of treatment effects: across quantiles, across event time, and as two distributions."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._typing import Bools, Floats, Ints
from panelformula.inference.estimates import Estimates
from panelformula.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The opacity of the pointwise intervals, and of the uniform band around them.
_SHADES = (0.25, 0.12)
# The width in points of the bars that stand for the same two.
_BAR_WIDTHS = (2.6, 0.8)
# The share of one step of event time over which quantiles that share a panel are spread.
_SPREAD = 0.5
# A bar this many times as long as the median one may run off the panel. An event time that two or
# three units reach can have a bar thirty times as long, which would flatten the whole path.
_LONG_BAR = 3
# The room above and below what is shown, as a share of its height. It is matplotlib's default.
_MARGIN = 0.05


def _bars(panel: "Axes", x: Any, bands: Mapping[str, Floats], colour: str) -> dict[str, Any]:
    """Draw each band's limits, (2, len(x)), as vertical bars, and return the legend's entries."""
    return {
        name: panel.vlines(x, *limits, color=colour, linewidth=width, alpha=0.6)
        for (name, limits), width in zip(bands.items(), _BAR_WIDTHS, strict=False)
    }


def _set_height(axes: Sequence["Axes"], values: Floats, bands: Mapping[str, Floats]) -> None:
    """Scale the panels to hold all `values`, (K, p), and every bar that is not unusually long."""
    limits = np.array(list(bands.values()))
    low, high = limits[:, 0].min(axis=0), limits[:, 1].max(axis=0)
    lengths = high - low
    has_bar = lengths > 0
    if not has_bar.any():
        return
    is_long = lengths > _LONG_BAR * np.median(lengths[has_bar])
    if is_long.any():
        is_whole = has_bar & ~is_long
        shown = np.concatenate([values.ravel(), low[is_whole], high[is_whole], [0]])
        bottom, top = np.nanmin(shown), np.nanmax(shown)
        margin = _MARGIN * (top - bottom)
        for panel in axes:
            panel.set_ylim(bottom - margin, top + margin)


def across_quantiles(
    estimates: Estimates,
    means: Floats,
    bands: Mapping[str, Floats],
    shown: Sequence[int],
    outcome: str,
    ax: Any,
) -> "Figure":
    """Draw a panel for each of the terms `shown`, with its `bands`, (2, K, p), and mean effect."""
    figure, axes = style.panels(len(shown), ax)
    quantiles = list(estimates.labels)
    look = style.series(0)
    entries: dict[str, Any] = {}
    for panel, j in zip(axes, shown, strict=True):
        path = estimates.values[:, j]
        (entries["Quantile effect"],) = panel.plot(
            quantiles, path, marker="o", markersize=3, **look
        )
        entries["Mean effect"] = panel.axhline(means[j], **style.series(1))
        limits = {name: band[..., j] for name, band in bands.items()}
        if len(quantiles) == 1:
            entries |= _bars(panel, quantiles, limits, look["color"])
        else:
            for (name, band), shade in zip(limits.items(), _SHADES, strict=False):
                entries[name] = panel.fill_between(
                    quantiles, *band, color=look["color"], alpha=shade, linewidth=0
                )
        panel.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
        panel.set_xlabel("Quantile")
        if len(estimates.terms) > 1:
            panel.set_title(style.label(estimates.terms[j]))
    axes[0].set_ylabel(style.label(f"Effect on {outcome}"))
    style.legend(axes, entries, ax is None)
    return figure


def event_study(
    estimates: Estimates,
    times: Ints,
    is_base: Bools,
    bands: Mapping[str, Floats],
    outcome: str,
    ax: Any,
) -> "Figure":
    """Draw each quantile's effects by event time: in its own panel, or all in a single `ax`."""
    from matplotlib.ticker import MaxNLocator

    n_quantiles = len(estimates.labels)
    shares_panel = n_quantiles > 1 and ax is not None and np.size(ax) == 1
    figure, axes = style.panels(1 if shares_panel else n_quantiles, ax)
    entries: dict[str, Any] = {}
    for k, q in enumerate(estimates.labels):
        panel = axes[0 if shares_panel else k]
        look = style.series(k if shares_panel else 0)
        look["linewidth"] = 1.0
        x = times + (_SPREAD * ((k + 0.5) / n_quantiles - 0.5) if shares_panel else 0.0)
        name = f"q = {q:g}" if shares_panel else "Quantile effect"
        (entries[name],) = panel.plot(x, estimates.values[k], marker="o", markersize=4, **look)
        bars = _bars(panel, x, {name: band[:, k] for name, band in bands.items()}, look["color"])
        entries = bars | entries
        # With no bar, such a point would look like the most precise of all.
        has_no_error = np.isnan(next(iter(bands.values()))[0, k]) & ~is_base
        if has_no_error.any():
            (entries["No standard error"],) = panel.plot(
                x[has_no_error], estimates.values[k, has_no_error], "x", color="black"
            )
        if not shares_panel:
            panel.set_title(f"q = {q:g}")
    for panel in axes:
        ring: dict[str, Any] = {"color": "black", "markerfacecolor": "white", "markersize": 6}
        (entries["Base period"],) = panel.plot(times[is_base], 0 * times[is_base], "o", **ring)
        panel.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
        panel.axvline(-0.5, color=style.GREY, linewidth=0.8, linestyle=":", zorder=0)
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        panel.set_xlabel("Event time")
        if ax is None and panel is not axes[0]:
            panel.sharey(axes[0])
    axes[0].autoscale(axis="y")
    _set_height(axes, estimates.values, bands)
    axes[0].set_ylabel(style.label(f"Effect on {outcome}"))
    style.legend(axes, entries, ax is None)
    return figure


def distributions(quantiles: pd.DataFrame, outcome: str, ax: Any) -> "Figure":
    """Draw the distribution functions that have these ``actual`` and ``counterfactual`` columns."""
    figure, (panel,) = style.panels(1, ax)
    entries: dict[str, Any] = {}
    names = {"actual": "With the treatment", "counterfactual": "Without it (counterfactual)"}
    for j, (column, name) in enumerate(names.items()):
        (entries[name],) = panel.step(
            quantiles[column], quantiles.index, where="post", **style.series(j)
        )
    panel.set(xlabel=style.label(outcome), ylabel="Share of the treated at or below", ylim=(0, 1))
    style.legend([panel], entries, ax is None)
    return figure
