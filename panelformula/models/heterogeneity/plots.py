"""Plots of densities across units."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from panelformula.report import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STATISTICS = {
    "mean": "Mean",
    "var": "Variance",
    "acov": "Autocovariance",
    "acor": "Autocorrelation",
}


def densities(curves: Mapping[str, Mapping[str, pd.DataFrame]], outcome: str, ax: Any) -> "Figure":
    """Draw a panel for each statistic, with each named density and its band."""
    figure, axes = style.panels(len(curves), ax)
    entries: dict[str, Any] = {}
    for panel, (statistic, versions) in zip(axes, curves.items(), strict=True):
        for j, (name, curve) in enumerate(versions.items()):
            look = style.series(j)
            (entries[name],) = panel.plot(curve["x"], curve["estimate"], **look)
            bounds = curve["conf_low"], curve["conf_high"]
            panel.fill_between(curve["x"], *bounds, color=look["color"], **style.BAND)
        kind = statistic.rstrip("0123456789")
        lag = statistic.removeprefix(kind)
        title = f"{_STATISTICS[kind]} at lag {lag}" if lag else _STATISTICS[kind]
        panel.set(title=title, xlabel=style.label(f"{statistic} of {outcome}"), ylabel="Density")
        panel.set_ylim(bottom=0)
        panel.locator_params(axis="x", nbins=5)
    style.legend(axes, entries, ax is None)
    return figure
