import numpy as np
import pytest
from matplotlib.figure import Figure

import bayesbundle as bb
from bayesbundle.report.style import label, png
from tests.problems import decay_data, decay_model


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("alpha", r"$\alpha$"),
        ("sigma_hare", r"$\sigma_{\mathrm{hare}}$"),
        ("R0", "$R_{0}$"),
        ("death_rate", "death_rate"),
        ("k[$a]", r"$k$[\$a]"),
    ],
)
def test_names_are_typeset(name, expected):
    assert label(name) == expected


def test_a_corner_of_one_parameter_has_its_truth(decay_fit):
    figure = bb.plot_corner(decay_fit, names=["k"], truths={"k": 2.0})
    (ax,) = figure.axes
    assert isinstance(figure, Figure)
    assert ax.lines[0].get_xdata()[0] == 2.0 < ax.get_xlim()[1]


def test_overlaid_posteriors_share_axes_and_get_a_legend(decay_fit):
    other = bb.fit(decay_model(), decay_data(k=1.5), engine="solver")
    figure = bb.plot_corner({"slow": decay_fit, "_fast$": other})
    low, high = figure.axes[0].get_xlim()
    assert low < decay_fit["k"].mean() < other["k"].mean() < high
    assert len(figure.legends[0].texts) == 2
    assert png(figure).startswith(b"\x89PNG")


def test_the_fit_plot_shows_the_data_and_the_closed_form(decay_fit):
    median, points = bb.plot_fit(decay_fit).axes[0].lines
    t, k, x0 = median.get_xdata(), decay_fit["k"].reshape(-1, 1), decay_fit["x0"].reshape(-1, 1)
    np.testing.assert_allclose(median.get_ydata(), np.median(x0 * np.exp(-k * t), 0), atol=0.05)
    np.testing.assert_array_equal(points.get_ydata(), decay_data()["y"])


def test_a_wrong_name_is_refused(decay_fit):
    with pytest.raises(bb.InputError, match="Did you mean 'x0'"):
        bb.plot_corner(decay_fit, truths={"x00": 1})
