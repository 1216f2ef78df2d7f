import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayesbundle as bb
from bayesbundle.analysis.populations.vpc import _binned, automatic_bins
from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.prediction import solve_groups
from bayesbundle.model.model import spec_of
from bayesbundle.report import fit_plot, vpc_plot
from bayesbundle.report.corner_plot import _draw, _scale, _title
from bayesbundle.report.determined_plot import kind_of, places_in_priors
from bayesbundle.report.style import label, legend_above, panels, png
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


def test_a_name_with_several_entries_takes_an_array_of_truths():
    groups = {"column": "g", "priors": {"x0": "Normal(5, 1)"}}
    model = decay_model(priors={"k": "LogNormal(0, 1)"}, groups=groups)
    data = pd.concat([decay_data(i).assign(g=g) for i, g in enumerate("ab")])
    posterior = bb.fit(model, data, engine="solver")
    first, pair, second = bb.plot_corner(posterior, names=["x0"], truths={"x0": [4, 6]}).axes
    assert [ax.lines[0].get_xdata()[0] for ax in (first, pair, second)] == [4, 4, 6]
    assert pair.lines[1].get_ydata()[0] == 6
    with pytest.raises(bb.InputError, match="has 3 values"):
        bb.plot_corner(posterior, truths={"x0": [4, 5, 6]})


def test_long_names_and_awkward_numbers_stay_apart_in_a_corner():
    cases = {
        "Epo_degradation_BaF3_at_night": (3e-7, 4e-8, False),
        "phosphorylationrateofthereceptor": (123456.78, 0.02, False),
        "scaling_pSTAT5_rel[second gel]": (-3, 0.5, True),
        "sigma_hare": (-2e9, 3e8, False),
        "k": (0, 1, True),
    }
    rng = np.random.default_rng(0)
    draws = {name: rng.normal(mean, sd, 500) for name, (mean, sd, _) in cases.items()}
    scales = [_scale(_title(name, cases[name][2], None), x, np.nan) for name, x in draws.items()]
    for name, scale in zip(cases, scales, strict=True):
        read = [float(text.replace("\N{MINUS SIGN}", "-")) for text in scale.ticks.values()]
        assert len(read) >= 2
        np.testing.assert_allclose(read, list(scale.ticks), rtol=0, atol=1e-3 * cases[name][1])
    figure = _draw([np.stack(list(draws.values()), 1)], scales)
    figure.canvas.draw()
    axes = [axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis) if axis.get_visible()]
    titles = [axis.label.get_window_extent() for axis in axes]
    ticks = [text.get_window_extent() for axis in axes for text in axis.get_ticklabels()]
    assert len(titles) == 9
    assert not any(a.overlaps(b) for a, b in itertools.combinations(titles, 2))
    assert not any(a.overlaps(b) for a, b in itertools.product(titles, ticks))
    assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in titles)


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


def test_what_the_data_determine_and_a_panel_for_each_gel(tmp_path, monkeypatch):
    """`slow` is bounded from above only, and nothing depends on `idle`."""
    t, gel = np.tile([0.5, 1, 2, 3], 2), np.repeat([1, 2], 4)
    names = ("k", "slow", "idle", "second")
    model = bb.Model(
        equations={"x": "-k*x + slow*x^2*t^2"},
        initial={"x": 1},
        priors=dict.fromkeys(names, "LogUniform(1e-8, 100)"),
        scales=dict.fromkeys(names, "log"),
        observations={"y": "LogNormal(log(choose(gel, 1, second)*x), 0.05)"},
    )
    data = {"time": t, "gel": gel, "y": np.exp(-0.5 * t) * 3.0 ** (gel - 1)}
    posterior = bb.fit(model, data, draws=500, engine="solver")
    kinds = {k: kind_of(x) for k, x in places_in_priors(posterior._result).items()}
    assert kinds == {
        "k": "determined",
        "slow": "bounded on one side",
        "idle": "not determined",
        "second": "determined",
    }
    for ax, scale in zip(bb.plot_fit(posterior).axes, (1, 3), strict=True):
        assert ax.get_yscale() == "log"
        assert ax.lines[0].get_ydata()[0] == pytest.approx(scale, rel=0.15)
        assert len(ax.lines[1].get_ydata()) == 4
    assert "log" in bb.plot_corner(posterior, names=["k"]).axes[0].get_xlabel()
    monkeypatch.setattr(fit_plot, "_PAGE", 1)
    bb.write_report(posterior, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "What the data determine" in page
    assert "Fit, page 2" in page


@pytest.mark.parametrize(("subjects", "jitter"), [(15, 0.004), (100, 0.004), (30, 0)])
def test_a_predictive_check_has_a_bin_for_each_visit(subjects, jitter):
    due = np.tile([0.5, 1.5, 4, 11.5, 37.5, 42, 48, 60], subjects)
    times = due * (1 + jitter * np.random.default_rng(0).standard_normal(len(due)))
    np.testing.assert_array_equal(automatic_bins(times), np.tile(np.arange(8), subjects))


@pytest.mark.parametrize("times", [np.arange(200.0), np.geomspace(1, 1e3, 200)])
def test_its_bins_share_out_scattered_times(times):
    counts = np.bincount(automatic_bins(times))
    assert len(counts) == 10 and counts.min() >= 10 and counts.max() <= 40


def figure_at(model, data, k=0.5):
    """The first page of the fit plot, with every draw at one value."""
    dataset = bind(spec_of(model), data)
    shown = fit_plot._all_panels(dataset)[: fit_plot._PAGE]
    return fit_plot._figure(dataset, {"k": np.full((20, 1), k)}, shown)


def dosed(**more):
    tables = {"equations": {"x": "-k*x"}, "initial": {"x": 0}, "priors": {"k": "LogNormal(0, 1)"}}
    return bb.Model(**tables | more, observations={"y": "Normal(x, 0.1)"})


def test_a_log_axis_of_time_begins_with_the_data_and_not_just_after_a_dose():
    model = dosed(doses={"x": {"amount": 1, "times": [0]}})
    (ax,) = figure_at(model, {"time": np.geomspace(1e-3, 100, 6), "y": 0.5}).axes
    assert ax.get_xscale() == "log"
    assert 1e-4 < ax.get_xlim()[0] < 1e-3


def test_a_sample_that_follows_a_dose_at_the_start_is_drawn_at_zero():
    model = dosed(doses={"x": {"amount": "AMT"}}, data={"format": "events"})
    data = {"time": [0, 0, 1, 2, 4, 8], "AMT": [1, 0, 0, 0, 0, 0], "y": [None, 1, 1, 1, 1, 1]}
    (ax,) = figure_at(model, data).axes
    assert ax.get_xscale() == "linear"
    assert ax.get_xlim() == pytest.approx((0, 8), abs=0.5)


@pytest.mark.parametrize("times", [[0, 1, 2, 4, 8], [0, 0.01, 0.1, 0.2, 12], [0.01, 0.1, 0.2, 12]])
def test_steady_doses_keep_the_axis_of_time_near_the_data(times):
    model, none = dosed(doses={"x": {"amount": "AMT"}}, data={"format": "events"}), [0] * len(times)
    data = {key: [value, *none] for key, value in {"AMT": 1, "SS": 1, "II": 12}.items()}
    (ax,) = figure_at(model, data | {"time": [0, *times], "y": [None, *[1] * len(times)]}).axes
    low, high = ax.get_xlim()
    assert (ax.get_xscale() == "log") == (times[0] > 0)
    assert (1e-3 if times[0] else -1) < low <= times[0] and times[-1] <= high < 2 * times[-1]


def test_many_groups_with_the_same_curve_share_a_panel():
    t, x0 = np.linspace(0.1, 3, 30), np.tile([1, 2], 15)
    model = dosed(initial={"x": "x0"}, groups={"column": "id"})
    figure = figure_at(model, {"id": range(30), "time": t, "x0": x0, "y": t})
    assert [ax.get_title() for ax in figure.axes] == [f"id {i} and 14 more like it" for i in (0, 1)]
    for ax, start in zip(figure.axes, (1, 2), strict=True):
        median, points = ax.lines
        exact = start * np.exp(-0.5 * median.get_xdata())
        np.testing.assert_allclose(median.get_ydata(), exact, rtol=1e-4)
        np.testing.assert_array_equal(points.get_ydata(), t[x0 == start])


def test_groups_that_share_a_solve_fail_only_if_their_own_times_are_not_reached():
    """x = 1/(1 - k*t) has a pole at 1/k."""
    model = dosed(equations={"x": "k*x^2"}, initial={"x": 1}, groups={"column": "id"})
    dataset = bind(spec_of(model), {"id": [1, 2], "time": [0.5, 2], "y": 1})
    early, late = solve_groups(dataset, {"k": np.array([[0.25], [1]])})
    np.testing.assert_allclose(early[:, -1, 0], [8 / 7, 2], rtol=1e-4)
    np.testing.assert_allclose(late[:, -1, 0], [2, np.nan], rtol=1e-4)


def test_a_corrected_check_does_not_pass_off_limits_as_measurements():
    """At the later time, the limits of the low doses are scaled up to above all the data."""
    late = ["<1"] * 10 + list(np.linspace(4, 6, 10))
    data = {"time": np.repeat([1.0, 2], 20), "y": [*np.linspace(8, 12, 20), *late]}
    dataset = bind(spec_of(dosed()), data)
    (series,) = dataset.series
    times, typical = series.data[dataset.spec.time], np.where(series.values == 1, 0.1, 5)
    binned = _binned(series, "", times, np.tile(typical, (5, 1)), typical, 2)
    _, (ax,) = panels(1)
    vpc_plot._draw(ax, dataset, binned, after_dose=False)
    drawn = {line.get_label(): line for line in ax.lines}
    assert len(drawn["data"].get_xdata()) == 30
    assert drawn["below limit"].get_ydata().tolist() == pytest.approx([25.5] * 10)
    assert drawn["set by a limit"].get_xdata().tolist() == [2, 2, 2]


def test_each_option_of_a_choice_has_one_tick(decay_fit):
    options = ["0.5*k", "2*k", "k"]
    choice = bb.choose(decay_fit, target="x < 1", times=[3], vary={"k": options})
    (ax,) = bb.plot_choice(choice).axes
    assert sorted(x.get_text() for x in ax.get_xticklabels()) == options


@pytest.mark.filterwarnings("ignore")
def test_a_scenario_that_starts_too_late_does_not_stretch_the_forecast(decay_fit):
    (ax,) = bb.plot_forecast(bb.predict(decay_fit, times=[8], values={"k": "2*k"}, since=1920)).axes
    assert ax.get_xlim()[1] < 10


def test_a_legend_of_long_labels_stays_within_its_figure():
    figure, (ax,) = panels(1, alone=(7.2, 4.2))
    for i in range(6):
        ax.plot([0, 1], label=f"value, group A{i}, Inh 50, S0 1000")
    legend_above(figure, most_columns=3)
    (legend,) = figure.legends
    assert figure.bbox.width / 2 < legend.get_window_extent().width < figure.bbox.width
