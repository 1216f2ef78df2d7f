"""Labels that are long, or in other scripts."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest

from bayesbundle.dataset.binding import bind
from bayesbundle.model.model import spec_of
from bayesbundle.posterior.posterior import posterior_core
from bayesbundle.report import diagnostic_plots, fit_plot, fonts
from bayesbundle.report.style import logged, panels, png, rendered, wrapped
from bayesbundle.runtime.errors import InputWarning
from tests.problems import decay_data, decay_model


def titled(text):
    figure, (ax,) = panels(1, alone=(2, 1))
    ax.set_title(text)
    return figure


@pytest.mark.parametrize("dress", [str, logged])
def test_a_character_that_the_usual_font_lacks_is_drawn_from_another(dress, caplog):
    """Of matplotlib's own fonts, only STIX has this hiragana."""
    figure = titled(dress("の"))
    with warnings.catch_warnings(action="error"):
        # An old matplotlib calls deprecated functions of pyparsing.
        warnings.simplefilter("ignore", DeprecationWarning)
        figure.canvas.draw()
    assert "glyph" not in caplog.text


def test_characters_that_no_font_has_get_one_warning(monkeypatch, caplog):
    monkeypatch.setattr(fonts, "_family_with", lambda _: None)
    fonts.warn_of_boxes.cache_clear()
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.simplefilter("ignore", DeprecationWarning)
        rendered(titled("浓度"), "svg")
        assert not caught
        png(titled("浓度"))
        png(titled(logged("速率")))
    assert [x.category for x in caught] == [InputWarning]
    assert "Install a font" in str(caught[0].message) and "glyph" not in caplog.text


def assert_labels_are_clear(figure):
    """They lie within the figure, and touch no panel and no other label."""
    figure.draw_without_rendering()
    texts = [x for ax in figure.axes for x in (ax.title, ax.xaxis.label, ax.yaxis.label)]
    boxes = [x.get_window_extent() for x in texts if x.get_text()]
    assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in boxes)
    boxes += [ax.bbox for ax in figure.axes]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("plot", [diagnostic_plots.plot_priors, diagnostic_plots.plot_traces])
def test_labels_of_three_lines_fit_the_small_panels(decay_fit, plot):
    text = "Rate at which the kidneys and the liver together clear the drug (1/h)"
    assert_labels_are_clear(plot(posterior_core(decay_fit.with_labels({"k": text, "x0": text}))))


def test_lines_break_at_underscores_and_count_wide_characters_twice():
    assert wrapped("Bmp4_gene_expression_OE_nExpID100") == "Bmp4_gene_expression_OE_\nnExpID100"
    assert wrapped("浓" * 20) == "浓" * 14 + "\n" + "浓" * 6


def test_a_long_name_of_a_column_stands_above_its_panel():
    name = "S23IP_ppS2_MSPL2_complexes_all_hepa16_no_single_complex_nExpID2"
    model = decay_model(observations={name: "Normal(x, 0.3)"})
    dataset = bind(spec_of(model), decay_data().rename(columns={"y": name}))
    values = dict.fromkeys(dataset.spec.priors, np.ones((20, 1)))
    figure = fit_plot._figure(dataset, values, fit_plot._all_panels(dataset))
    assert figure.axes[0].get_title().replace("\n", "") == name
    assert_labels_are_clear(figure)


def test_the_chains_that_mixed_worst_are_the_ones_shown(decay_fit, monkeypatch):
    monkeypatch.setattr(diagnostic_plots, "MOST_PANELS", 1)
    result = posterior_core(decay_fit)
    r_hats = np.where(result.table["parameter"] == "x0", 1.3, 1.0)
    figure = diagnostic_plots.plot_traces(replace(result, table=result.table | {"r_hat": r_hats}))
    assert [ax.get_title() for ax in figure.axes] == ["$x_{0}$"]
