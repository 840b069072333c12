"""Plots of linear quantile models: coefficients, fixed effects, factors and units' slopes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._typing import Floats
from panelformula.report import style
from panelformula.report.tables import UNCORRECTED_MARK

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def quantile_process(
    tidy: pd.DataFrame, plain: pd.DataFrame | None, means: pd.Series | None, band: str, ax: Any
) -> "Figure":
    """Draw a panel a term: the estimates over q with their band, and what they compare with."""
    blocks = list(tidy.groupby("term", sort=False))
    if ax is not None and np.size(ax) == 1 and len(blocks) > 1:
        return _terms_together(blocks, plain is not None, means, ax)
    figure, axes = style.panels(len(blocks), ax)
    entries: dict[str, Any] = {}
    for panel, (term, block) in zip(axes, blocks, strict=True):
        left_uncorrected = plain is not None and not block["corrected"].all()
        line, shade = banded(panel, block, int(left_uncorrected))
        if plain is None:
            entries["Estimate"] = line
        else:
            entries["Uncorrected" if left_uncorrected else "Bias-corrected"] = line
        entries.setdefault(band, shade)
        if plain is not None and not left_uncorrected:
            (entries["Uncorrected"],) = panel.plot(block["q"], plain.loc[term], **style.series(1))
        if means is not None and term in means.index:
            entries[str(means.name)] = panel.axhline(means[term], color="black", linestyle=":")
        _zero_line(panel)
        panel.set_title(style.label(_marked(term, left_uncorrected)))
    style.legend(axes, entries, ax is None)
    return figure


def _terms_together(
    blocks: Sequence[tuple[Any, pd.DataFrame]], is_corrected: bool, means: pd.Series | None, ax: Any
) -> "Figure":
    """Draw every term over q on the caller's one Axes."""
    figure, axes = style.panels(1, ax)
    entries = {}
    for j, (term, block) in enumerate(blocks):
        name = _marked(term, is_corrected and not block["corrected"].all())
        entries[name] = banded(axes[0], block, j)[0]
        if means is not None and term in means.index:
            look = {"color": style.series(j)["color"], "linestyle": ":", "linewidth": 0.9}
            entries.setdefault(str(means.name), axes[0].axhline(means[term], **look))
    style.legend(axes, entries, False)
    return figure


def _marked(term: str, left_uncorrected: bool) -> str:
    return term + UNCORRECTED_MARK if left_uncorrected else term


def banded(panel: Any, block: pd.DataFrame, number: int) -> tuple[Any, Any]:
    """Draw one term over q, and return its line and its band."""
    q = block["q"]
    look = style.series(number)
    bounds = block["conf_low"], block["conf_high"]
    panel.set_xlabel("Quantile")
    (line,) = panel.plot(q, block["estimate"], marker="o", markersize=3.5, **look)
    if len(q) == 1:
        return line, panel.vlines(q, *bounds, color=look["color"])
    return line, panel.fill_between(q, *bounds, color=look["color"], **style.BAND)


def coefficients(
    tidy: pd.DataFrame,
    plain: pd.Series | None,
    means: pd.Series | None,
    caption: str,
    band: str,
    ax: Any,
) -> "Figure":
    """Draw one quantile's estimates with their intervals, a row a term."""
    left_uncorrected = ~tidy["corrected"] & (plain is not None)
    names = [style.label(name, 28) for name in map(_marked, tidy["term"], left_uncorrected)]
    row_height = 0.16 + 0.17 * max(name.count("\n") + 1 for name in names)
    figure, (panel,) = style.panels(1, ax, 1.5 + row_height * len(names))
    places = np.arange(len(names))
    colour = style.series(0)["color"]
    name = "Estimate" if plain is None else "Bias-corrected"
    dots = tidy["estimate"][~left_uncorrected], places[~left_uncorrected]
    entries: dict[str, Any] = {name: panel.plot(*dots, "o", color=colour)[0]}
    entries[band] = panel.hlines(places, tidy["conf_low"], tidy["conf_high"], color=colour)
    if plain is not None:
        marks = {"color": style.series(1)["color"], "markerfacecolor": "none", "markersize": 5}
        beside = np.where(left_uncorrected, places, places + 0.22)
        (entries["Uncorrected"],) = panel.plot(plain[tidy["term"]], beside, "s", **marks)
    if means is not None:
        entries[str(means.name)] = panel.plot(means.reindex(tidy["term"]), places - 0.22, "kx")[0]
    panel.axvline(0, color=style.GREY, linewidth=0.6, zorder=0)
    panel.set_yticks(places, names)
    panel.set(ylim=(len(names) - 0.4, -0.6), xlabel=style.label(caption, 50))
    style.legend([panel], entries, ax is None)
    return figure


def against_time(panel: Any, values: pd.Series, look: Mapping[str, Any]) -> Any:
    """Draw a series over its periods, whatever their type."""
    from matplotlib.ticker import MaxNLocator

    index = values.index
    numbers = values.to_numpy()
    if pd.api.types.is_numeric_dtype(index.dtype):
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        panel.ticklabel_format(axis="x", style="plain", useOffset=False)
        line = panel.plot(index.to_numpy(), numbers, **look)[0]
    else:
        line = panel.plot(numbers, **look)[0]
        ticks = np.unique(np.linspace(0, len(index) - 1, 3).round().astype(int))
        panel.set_xticks(ticks, [style.label(period, 12) for period in index[ticks].astype(str)])
    panel.set_xlabel(style.label(index.name))
    return line


def effects(values: Mapping[str, pd.Series], time: str | None, ax: Any) -> "Figure":
    """Draw period effects over time, and a histogram of every other set."""
    figure, axes = style.panels(len(values), ax)
    for panel, (name, effect) in zip(axes, values.items(), strict=True):
        if name == time:
            against_time(panel, effect, {**style.series(0), "marker": "o", "markersize": 3})
            panel.set_ylabel("Effect")
        else:
            bins = int(np.clip(np.sqrt(len(effect)) * 1.3, 5, 60))
            panel.hist(effect.to_numpy(), bins, color=style.series(0)["color"], edgecolor="white")
            panel.set(xlabel="Effect", ylabel="Count")
        panel.set_title(style.label(f"Effects of {name}"))
    return figure


def factors(paths: pd.DataFrame, eigenvalues: Floats, threshold: float, ax: Any) -> "Figure":
    """Draw the factors over time and, if there is room, the eigenvalues against the threshold."""
    has_paths = len(paths.columns) > 0
    has_eigenvalues = len(eigenvalues) > 0
    count = 1 if ax is not None and np.size(ax) == 1 else has_paths + has_eigenvalues
    figure, axes = style.panels(count, ax)
    entries: dict[str, Any] = {}
    for j, name in enumerate(paths.columns):
        entries[name] = against_time(axes[0], paths[name], style.series(j))
        axes[0].set_title("Factors")
    if has_eigenvalues and count > has_paths:
        panel = axes[-1]
        ranks = np.arange(1, len(eigenvalues) + 1)
        shown = np.maximum(eigenvalues, 1e-4 * threshold)
        panel.plot(ranks, shown, color="black", marker="o", linewidth=0.8)
        entries["Threshold"] = panel.axhline(threshold, color=style.GREY, linestyle=":")
        panel.set(
            title="Eigenvalues", xlabel="Rank", yscale="log", xticks=ranks[:: len(ranks) // 10 + 1]
        )
    style.legend(axes, entries, ax is None)
    return figure


def unit_slopes(
    slopes: pd.DataFrame, tidy: pd.DataFrame, terms: Sequence[str], band: str, ax: Any
) -> "Figure":
    """Draw a panel a term: the units' slopes, whose columns are (q, term), and their mean."""
    figure, axes = style.panels(len(terms), ax)
    entries: dict[str, Any] = {}
    colour = style.series(0)["color"]
    mean_colour = style.series(1)["color"]
    for panel, term in zip(axes, terms, strict=True):
        by_quantile = slopes.xs(term, axis=1, level="term")
        means = tidy[tidy["term"] == term]
        if by_quantile.shape[1] == 1:
            ordered = np.sort(by_quantile.to_numpy().ravel())
            ranks = np.arange(1, len(ordered) + 1)
            (entries["Units"],) = panel.plot(ranks, ordered, "o", color=colour, markersize=3)
            entries["Mean"] = panel.axhline(means["estimate"].item(), color=mean_colour)
            bounds = means["conf_low"].item(), means["conf_high"].item()
            entries[band] = panel.axhspan(*bounds, color=mean_colour, **style.BAND)
            panel.set_xlabel("Units, in order of their slope")
        else:
            places = np.arange(by_quantile.shape[1])
            lines = {"color": colour}
            boxes = panel.boxplot(
                by_quantile.to_numpy(),
                positions=places,
                manage_ticks=False,
                boxprops=lines,
                medianprops=lines,
                whiskerprops=lines,
                capprops=lines,
                flierprops={"markeredgecolor": colour, "markersize": 3},
            )
            entries["Units"] = boxes["boxes"][0]
            (entries["Mean"],) = panel.plot(places, means["estimate"], "o", color=mean_colour)
            bounds = means["conf_low"], means["conf_high"]
            entries[band] = panel.vlines(places, *bounds, color=mean_colour, linewidth=2.5)
            step = len(places) // 10 + 1
            panel.set_xticks(places[::step], [f"{q:g}" for q in by_quantile.columns[::step]])
            panel.set_xlabel("Quantile")
        _zero_line(panel)
        panel.set_title(style.label(term))
    style.legend(axes, entries, ax is None)
    return figure


def _zero_line(panel: Any) -> None:
    """Mark zero, if it is in view."""
    low, high = panel.get_ylim()
    if low < 0 < high:
        panel.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
