"""Plots of nonparametric quantile curves."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from panelformula._typing import Floats
from panelformula.report import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Slice(NamedTuple):
    """Some observations along one regressor, and the curves, (quantiles, grid), with bands."""

    x: Floats
    y: Floats
    grid: Floats
    curves: Floats
    bands: Floats | None


def quantile_curves(
    slices: Mapping[str, Slice], quantiles: list[float], outcome: str, ax: Any
) -> "Figure":
    """Draw a panel for each regressor, with the quantile curves over the data."""
    figure, axes = style.panels(len(slices), ax)
    entries: dict[str, Any] = {}
    for panel, (name, view) in zip(axes, slices.items(), strict=True):
        panel.scatter(view.x, view.y, s=5, color=style.GREY, alpha=0.25, linewidths=0)
        for j, q in enumerate(quantiles):
            look = style.series(j)
            look["linewidth"] = 2
            (entries[f"q = {q:g}"],) = panel.plot(view.grid, view.curves[j], **look)
            if view.bands is not None:
                panel.fill_between(view.grid, *view.bands[:, j], color=look["color"], **style.BAND)
        # A few wild observations should not flatten the curves.
        low, high = pd.Series(view.y).quantile([0.005, 0.995])
        low = min(low, view.curves.min())
        high = max(high, view.curves.max())
        panel.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
        panel.set(xlabel=style.label(name), ylabel=style.label(f"{outcome}, net of fixed effects"))
    style.legend(axes, entries, ax is None)
    return figure
