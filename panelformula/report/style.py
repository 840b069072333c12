"""What every plot shares: its look, its panels, its legend and its footnote of caveats.

Nothing here changes matplotlib's settings, or those of a layout that the caller chose.
"""

import math
import sys
import textwrap
import traceback
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from panelformula._errors import OptionError, warn
from panelformula.report.formats import latex
from panelformula.report.numbers import counted, listed
from panelformula.report.record import one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend
    from matplotlib.transforms import Bbox

# Okabe and Ito's colours. Each series also has its own dashes, so that grey print keeps them apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)))
GREY = "#555555"
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}

# Sizes are in inches. Two panels fill a journal's text width.
_PANEL_WIDTH = 3.5
_PANEL_HEIGHT = 2.9
_LEGEND_HEIGHT = 0.4
_SINGLE_PANEL_SIZE = (6.0, 4.0)
# Fifty rows of panels are twelve feet of paper, and take matplotlib a minute to lay out.
_MAX_PANELS = 200

# Eight-point text has at least 15 characters and seven lines to the inch.
_FOOTNOTE_POINTS = 8
_CHARACTERS_PER_INCH = 15
_LINE_HEIGHT = 0.14
_FOOTNOTE_MARGIN = 0.05
_POINTS_PER_INCH = 72
# Marks the artists of a footnote, so that a second plot in the same figure can replace them.
_FOOTNOTE_ID = "caveat"


def series(index: int) -> dict[str, Any]:
    """Return the line style of a plot's first, second or later series, counting from 0."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "linewidth": 1.6,
    }


def label(text: object, width: int = 34) -> str:
    """Wrap text, and escape it so that it reads as written under the current text settings."""
    return _escape(textwrap.fill(one_line(str(text)), width))


def _escape(text: str) -> str:
    """Keep matplotlib, or LaTeX under ``text.usetex``, from reading lines of text as markup."""
    from matplotlib import rcParams

    if not rcParams["text.usetex"]:
        return text.replace("$", r"\$") if rcParams["text.parse_math"] else text
    source = "\n".join(map(latex.escape, text.split("\n")))
    if unsettable := latex.unknown_characters(source):
        warn(
            f"Under text.usetex, LaTeX has no font for {listed(map(repr, unsettable))}, so the "
            "plot shows a question mark in place of each. Rename the variable, or turn usetex off."
        )
    return source.translate(dict.fromkeys(map(ord, unsettable), "?"))


def panels(
    count: int, ax: Any = None, height: float | None = None
) -> tuple["Figure", list["Axes"]]:
    """Return a figure and `count` axes: the caller's `ax` if given, or else a new grid."""
    axes = _new_axes(count, height) if ax is None else _callers_axes(count, ax)
    # The figure of an Axes may be a subfigure, whose own figure is the whole one.
    figure: Any = axes[0].figure.figure
    if "matplotlib_inline.backend_inline" in sys.modules:
        vars(figure)["_repr_mimebundle_"] = partial(_close_if_cell_result, figure)
    return figure, axes


def _new_axes(count: int, height: float | None) -> list["Axes"]:
    from matplotlib import pyplot

    if count > _MAX_PANELS:
        raise OptionError(
            f"This plot would have {count:,} panels, past the limit of {_MAX_PANELS}. Choose "
            "fewer things to plot."
        )
    n_columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), 4)
    n_rows = math.ceil(count / n_columns)
    size = (_PANEL_WIDTH * n_columns, _PANEL_HEIGHT * n_rows + _LEGEND_HEIGHT)
    if count == 1:
        size = _SINGLE_PANEL_SIZE
    figure = pyplot.figure(figsize=(size[0], height or size[1]), layout="constrained")
    axes = [figure.add_subplot(n_rows, n_columns, j + 1) for j in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def _callers_axes(count: int, ax: Any) -> list["Axes"]:
    from matplotlib import rcParams

    # subplot_mosaic() returns a dict of Axes.
    axes = list(ax.values() if isinstance(ax, Mapping) else np.ravel(ax))
    if len(axes) < count or not all(hasattr(panel, "plot") for panel in axes):
        raise OptionError(
            f"This plot has {counted(count, 'panel')}, so ax must hold that many matplotlib Axes. "
            "Pass an array of them, or choose fewer things to plot."
        )
    # A text keeps the settings under which it was made, while `label` follows the current ones.
    for panel in axes[:count]:
        texts = [panel.title, panel.xaxis.label, panel.yaxis.label]
        texts += [tick.label1 for tick in (*panel.xaxis.majorTicks, *panel.yaxis.majorTicks)]
        for text in texts:
            if not text.get_text():
                text.set(usetex=rcParams["text.usetex"], parse_math=rcParams["text.parse_math"])
    return axes[:count]


def _close_if_cell_result(figure: "Figure", **formats: Any) -> None:
    """Keep a notebook from showing a figure both as a cell's result and as an open figure.

    IPython calls this as it shows the figure. It offers no format, so the usual ones are used.
    """
    from matplotlib import pyplot

    # Only the hook for a cell's result goes through compute_format_data; display() does not.
    callers = {frame.f_code.co_name for frame, _ in traceback.walk_stack(sys._getframe())}
    if "compute_format_data" in callers and "inline" in pyplot.get_backend():
        pyplot.close(figure)


def legend(axes: list["Axes"], entries: dict[str, Any], own_figure: bool) -> None:
    """Add one legend: below the panels of a figure of ours, or else inside the first axes."""
    handles = list(entries.values())
    # matplotlib hides an entry whose label starts with an underscore, so labels are set afterwards.
    blanks = [" "] * len(entries)
    if own_figure:
        n_columns = _legend_columns(len(entries), len(axes))
        box = axes[0].figure.legend(
            handles, blanks, loc="outside lower center", ncols=n_columns, frameon=False
        )
    else:
        box = axes[0].legend(handles, blanks, frameon=False, fontsize="small")
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set_text(label(name))


def _legend_columns(n_entries: int, n_panels: int) -> int:
    """Fit five entries across a grid and three across one panel, where four go two by two."""
    if n_panels > 1:
        return min(n_entries, 5)
    return 2 if n_entries == 4 else 3


def footnote(figure: "Figure", caveats: Sequence[str], own_figure: bool) -> "Figure":
    """Write caveats under a figure, which grows downwards to hold them.

    A caller's figure gets only their first sentences, once each however many plots it holds.
    """
    if not own_figure:
        caveats = [caveat.partition(". ")[0].rstrip(".") + "." for caveat in caveats]
    note = next((text for text in figure.texts if text.get_gid() == _FOOTNOTE_ID), None)
    earlier = str(note.get_label()).split("\n") if note else []
    all_caveats = list(dict.fromkeys([*earlier, *map(one_line, caveats)]))
    if all_caveats == earlier:
        return figure

    line_length = int(figure.get_figwidth() * _CHARACTERS_PER_INCH) or 1
    lines = [
        line for caveat in all_caveats for line in textwrap.wrap(f"Caveat: {caveat}", line_length)
    ]
    height = _footnote_height(lines)
    added_height = height - _footnote_height(note.get_text().split("\n")) if note else height
    _extend_downwards(figure, added_height)
    legend_height = _lift_legends(figure, added_height)
    _reserve_bottom(figure, height + legend_height)
    if note:
        note.remove()
    figure.text(
        _FOOTNOTE_MARGIN,
        _FOOTNOTE_MARGIN,
        _escape("\n".join(lines)),
        transform=figure.dpi_scale_trans,
        size=_FOOTNOTE_POINTS,
        verticalalignment="bottom",
        gid=_FOOTNOTE_ID,
        label="\n".join(all_caveats),
    )
    return figure


def _footnote_height(lines: Sequence[str]) -> float:
    """Return the inches that these lines take, with a blank one above them."""
    return _LINE_HEIGHT * (len(lines) + 1)


def _extend_downwards(figure: "Figure", inches: float) -> None:
    """Add a strip to the bottom of a figure. What is above it keeps its size and its place."""
    from matplotlib.transforms import Bbox, BboxTransformTo

    width, height = figure.get_size_inches()
    strip = inches / (height + inches)
    # Takes a point in the old figure to the same point in the new one, both in figure coordinates.
    to_new = BboxTransformTo(Bbox.from_extents(0, strip, 1, 1))
    positions = [panel.get_position(original=True) for panel in figure.axes]
    figure.set_size_inches(width, height + inches)

    engine = figure.get_layout_engine()
    if engine is None or engine.adjust_compatible:
        margins = figure.subplotpars
        bottom, top = (strip + (1 - strip) * edge for edge in (margins.bottom, margins.top))
        figure.subplots_adjust(bottom=bottom, top=top)
    for panel, position in zip(figure.axes, positions, strict=True):
        to_whole_figure = panel.figure.transSubfigure + figure.transFigure.inverted()
        in_layout = panel.get_in_layout()
        panel.set_position(
            position.transformed(to_whole_figure + to_new + to_whole_figure.inverted())
        )
        # set_position() takes an Axes out of the layout engine's hands.
        panel.set_in_layout(in_layout)
    for text in figure.texts:
        is_placed_in_figure = text.get_transform().contains_branch(figure.transFigure)
        # A layout engine places the figure's title at the top by itself.
        if is_placed_in_figure and (engine is None or text.get_position()[1] < 0.5):
            text.set_transform(to_new + text.get_transform())


def _lift_legends(figure: "Figure", inches: float) -> float:
    """Move up the legends at the foot of a figure, and return the height of the tallest."""
    tallest = 0.0
    for box in figure.legends:
        extent = _extent_without_latex(box)
        if extent.y1 < figure.bbox.height / 2:
            anchor = box.get_bbox_to_anchor().translated(0, inches * figure.dpi)
            box.set_bbox_to_anchor(anchor.transformed(figure.transFigure.inverted()))
            tallest = max(tallest, extent.height / figure.dpi + 2 * _FOOTNOTE_MARGIN)
    return tallest


def _extent_without_latex(box: "Legend") -> "Bbox":
    """Measure a legend in matplotlib's own font, since LaTeX should run only when it is drawn."""
    texts = [text for text in (box.get_title(), *box.get_texts()) if text.get_usetex()]
    for text in texts:
        text.set_usetex(False)
    extent = box.get_window_extent()
    for text in texts:
        text.set_usetex(True)
    return extent


def _reserve_bottom(figure: "Figure", inches: float) -> None:
    """Have any layout engine keep the bottom of a figure free, with no change to its settings.

    An engine makes room for whatever hangs from an Axes, so a blank is hung from the lowest ones.
    """
    for panel in figure.axes:
        for blank in [text for text in panel.texts if text.get_gid() == _FOOTNOTE_ID]:
            blank.remove()
        cell = panel.get_subplotspec()
        is_in_last_row = cell is not None and cell.get_topmost_subplotspec().is_last_row()
        # The last row of an upper subfigure is not at the bottom.
        if is_in_last_row and panel.figure.bbox.y0 < 1:
            panel.annotate(
                " ",
                xy=(0.5, 0),
                xycoords=partial(_extent_with_x_axis, panel),
                xytext=(0, -_POINTS_PER_INCH * inches),
                textcoords="offset points",
                size=1,
                usetex=False,
                gid=_FOOTNOTE_ID,
            )


def _extent_with_x_axis(panel: "Axes", renderer: Any) -> "Bbox":
    """Return the box around an Axes and its horizontal ticks and label, if they are shown."""
    x_axis = panel.xaxis.get_tightbbox(renderer) if panel.axison else None
    return panel.bbox if x_axis is None else x_axis.union([x_axis, panel.bbox])
