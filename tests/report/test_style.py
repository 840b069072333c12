import re
import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import panelformula as pfm
from panelformula.report import style
from tests.support import fit, quietly

NAME = r"_cost $ \frac & $"


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def plotters(panel):
    data, formula = panel.rename(columns={"x": NAME}), f"y ~ `{NAME}` + z | id + year"
    curve, factors = fit(data, formula, [0.3, 0.7]), fit(data, formula, factors=1)
    others = pfm.heterogeneity(formula, data).fit(), pfm.npquantreg(formula, data).fit()
    linear = [curve.plot, curve.plot_effects, curve[0.3].plot, factors.plot_factors]
    return linear + [each.plot for each in others]


def test_every_plot_draws_takes_an_axes_and_leaves_the_settings(panel, monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("show() was called"))
    before = dict(matplotlib.rcParams)
    for plot in plotters(panel):
        plot().canvas.draw()
        figure, axes = pyplot.subplots()
        assert plot(ax=axes) is figure and axes.has_data()
        figure.canvas.draw()
    assert dict(matplotlib.rcParams) == before


def test_the_process_plot_shows_the_numbers(panel):
    plain = fit(panel, q=[0.25, 0.5, 0.75])
    corrected = plain.bias_corrected()
    figure = corrected.plot("z", uniform=True)
    assert legend_of(figure) == ["Bias-corrected", "95% uniform band", "Uncorrected", "Within OLS"]
    ours, before, mean = (line.get_ydata() for line in figure.axes[0].lines[:3])
    np.testing.assert_allclose([ours, before], [corrected.params.loc["z"], plain.params.loc["z"]])
    within = panel[["y", "x", "z"]] - panel.groupby("id")[["y", "x", "z"]].transform("mean")
    assert mean[0] == pytest.approx(
        np.linalg.lstsq(within[["x", "z"]], within["y"], rcond=None)[0][1]
    )
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(corrected.conf_int(uniform=True).xs("z", level=1)[1].max())


def test_densities_overlay_corrections_or_groups(panel):
    assert legend_of(pfm.heterogeneity("y ~ 1 | id", panel).fit().plot()) == ["Jackknife", "Naive"]
    grouped = pfm.heterogeneity("y ~ 1 | id", panel.assign(_g=panel["id"] % 2), by="_g").fit()
    assert legend_of(grouped.plot("var")) == ["_g = 0", "_g = 1"]


def test_a_notebook_closes_a_figure_only_when_it_is_the_cells_result(panel, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib_inline.backend_inline", SimpleNamespace())
    figure = fit(panel).plot()
    monkeypatch.setattr(pyplot, "get_backend", lambda: "inline")

    def compute_format_data():
        return figure._repr_mimebundle_()

    assert figure._repr_mimebundle_() is None and pyplot.get_fignums()
    assert compute_format_data() is None and not pyplot.get_fignums()


def texts_of(figure):
    return [text for text in figure.findobj(Text) if text.get_text().strip()]


def test_labels_read_the_same_under_any_text_settings(panel):
    for plot in plotters(panel):
        with matplotlib.rc_context({"text.parse_math": False}):
            assert not [text for text in texts_of(plot()) if r"\$" in text.get_text()]
        with matplotlib.rc_context({"text.usetex": True}):
            texts = [text.get_text() for text in texts_of(plot())]
        assert not [text for text in texts if re.search(r"(?<!\\)[%&_]|\\frac", text)]
        pyplot.close("all")


def test_caveats_are_escaped_for_latex(panel):
    with quietly():
        tail = fit(panel.rename(columns={"x": "Δ收"}), "y ~ `Δ收` | id", [0.02, 0.5])
    with matplotlib.rc_context({"text.usetex": True}):
        with pytest.warns(pfm.PanelFormulaWarning, match="no font for '收'"):
            figure = tail.plot()
        assert figure.axes[0].get_title() == r"\ensuremath{\Delta}?"
        note = style.footnote(pyplot.figure(), ["5% of x_1."], True).texts[0]
    assert note.get_text() == r"Caveat: 5\% of x\_1."


def test_axes_made_under_other_text_settings_read_our_labels_rightly():
    _, axes = pyplot.subplots()
    with matplotlib.rc_context({"text.parse_math": False}):
        style.panels(1, axes)
        axes.set_title(style.label("$5 to $6"))
    assert axes.get_title() == "$5 to $6" and not axes.title.get_parse_math()


@pytest.mark.parametrize("layout", ["constrained", "compressed", "tight"])
def test_a_footnote_leaves_the_callers_layout_engine_as_it_was(layout):
    figure, axes = pyplot.subplots(2, 1, layout=layout)
    engine = figure.get_layout_engine()
    engine.set(w_pad=0.5, rect=(0, 0, 0.8, 1))
    settings = dict(engine.get())
    axes[1].plot([0, 1], label="line")
    axes[1].legend()
    axes[1].set_xlabel("x")
    axes[1].twinx()
    for caveats in (["The first."], ["The first.", "A second. More on it."]):
        style.footnote(figure, caveats, own_figure=False)
    figure.canvas.draw()
    assert figure.get_layout_engine() is engine and engine.get() == settings
    (note,) = figure.texts
    assert note.get_text() == "Caveat: The first.\nCaveat: A second."
    gap = axes[1].xaxis.label.get_window_extent().y0 - note.get_window_extent().y1
    assert 0 < gap < figure.dpi / 2


def test_a_footnote_moves_nothing_that_the_caller_placed_by_hand():
    figure = pyplot.figure()
    grid = figure.add_gridspec(1, 2, bottom=0.3)
    axes = figure.add_subplot(grid[0])
    artists = [axes, figure.add_axes((0.6, 0.1, 0.3, 0.5))]
    artists += [
        figure.text(0.1, 0.01, "Source"),
        figure.legend(axes.plot([0]), ["a"], loc="lower right"),
    ]

    def from_top_left():
        corners = [artist.get_window_extent().get_points() for artist in artists]
        return np.array(corners) - [0, figure.bbox.height]

    before = from_top_left()
    style.footnote(figure, ["A caveat."], own_figure=False)
    np.testing.assert_allclose(from_top_left(), before, atol=0.5)


def test_our_legend_stands_between_the_axes_and_the_footnote(panel):
    with quietly():
        figure = fit(panel, q=[0.02, 0.5]).plot()
    figure.canvas.draw()
    artists = figure.texts[0], figure.legends[0], figure.axes[0].xaxis.label
    note, legend, axis_label = (artist.get_window_extent() for artist in artists)
    assert note.y0 > 0 and note.y1 < legend.y0 and legend.y1 < axis_label.y0
