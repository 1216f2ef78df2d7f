"""The search: narrow peaks in wide priors, hierarchies, and what the verdict says of it."""

import json

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bayesbundle as bb
from bayesbundle.dataset.binding import bind
from bayesbundle.inference.program import ProgramSearch, opened
from bayesbundle.inference.search import multistart, routes
from bayesbundle.inference.search.locate import locate
from bayesbundle.inference.search.model_search import ModelSearch
from bayesbundle.inference.search.modes import distinct_modes
from bayesbundle.inference.search.starts import ModelStarts
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.prediction import pointwise, solve_groups
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.model.model import spec_of
from bayesbundle.runtime.jobs import Jobs
from tests import problems
from tests.cli.running import run
from tests.problems import FAULTS, assert_matches, decay_data, decay_model, quadrature

T, Y = decay_data().to_numpy().T


def files_of(fault):
    return FAULTS / fault / "model.toml", FAULTS / fault / "data.csv"


@pytest.mark.parametrize(
    ("prior", "nominal", "start"),
    [
        ("Uniform(0, 1)", 1 - 4e-14, 0.9999),
        ("Uniform(0, 1)", 2, 0.9999),
        ("Uniform(0, 1)", 0, 1e-4),
        ("Uniform(0, 1e5)", 1e-3, 1e-3),
        ("LogUniform(0.01, 100)", 0.01 + 1e-15, 0.01 * 1e4**1e-4),
    ],
)
def test_a_nominal_start_is_moved_off_a_bound_and_no_further(prior, nominal, start):
    model = decay_model(priors={"k": prior, "x0": "Normal(5, 3)"}, nominal={"k": nominal})
    coordinates = Coordinates.of(bind(spec_of(model), decay_data()))
    point = ModelStarts(coordinates, np.random.default_rng(0)).nominal()
    assert coordinates.values(point)["k"] == pytest.approx(start, rel=1e-9)


def narrow_peak(edge):
    """Where s > edge, each datum has an sd of 0.001 around its own parameter. Elsewhere it has one
    of 1 around zero. So the peak fits 83 nats better, and holds under 8^-12 of the mass."""
    names, inside = [f"a{i}" for i in range(12)], f"s > {edge}"
    model = decay_model(
        priors={"s": "Normal(0, 1)"} | dict.fromkeys(names, "Normal(0, 8)"),
        constants={"k": 1, "x0": 1},
        observations={
            f"y{key}": f"Normal(where({inside}, {key}, 0), where({inside}, 0.001, 1))"
            for key in names
        },
        nominal={"s": edge + 0.5} | dict.fromkeys(names, 0),
    )
    return model, {"time": [1.0]} | {f"y{key}": [0.0] for key in names}


def test_a_broad_mode_outweighs_a_higher_peak_that_is_narrow_in_many_parameters():
    posterior = bb.fit(*narrow_peak(edge=7))
    assert_matches(posterior, {"a0": (0, 8, 3), "s": (0, 1, 3)})
    assert "nats higher was left out" in posterior.verdict


def test_a_broad_mode_is_weighed_though_no_dip_separates_it_from_the_peak():
    model, data = narrow_peak(edge=0.5)
    density = Density(Coordinates.of(bind(spec_of(model), data)))
    (mode,) = locate(ModelSearch(density, Jobs(), np.random.default_rng(0), 42)).modes
    np.testing.assert_allclose(mode.shape.widths[1:], 8, rtol=0.1)


def test_a_broad_mode_is_found_under_a_crowd_of_higher_ones():
    model = decay_model(
        priors={"a": "Normal(0, 200)"},
        constants={"k": 1, "x0": 1},
        observations={"y": "Normal(where(a > 0, sin(a), 0), where(a > 0, 0.01, 1))"},
    )
    density = Density(Coordinates.of(bind(spec_of(model), {"time": [1.0], "y": [0.0]})))
    ends = np.append(np.pi * np.arange(1, 61), np.full(20, -1e-3))[:, None]
    lp = Evaluator(density).values(ends)
    modes = distinct_modes(Jobs(), density, ends, lp, scale=np.array([200.0]), depth=40)
    assert sum(mode.shape.centre[0] < 0 for mode in modes) == 1


def test_a_narrow_peak_beside_a_plateau():
    expected = json.loads((FAULTS / "flat_prior" / "expected.json").read_text())["posterior"]
    answers = {key: (x["mean"], x["sd"], 3.5) for key, x in expected.items()}
    assert_matches(bb.fit(*files_of("flat_prior")), answers)
    found = bb.find_map(*files_of("flat_prior")).parameters["beta"]
    assert abs(found - expected["beta"]["mean"]) < expected["beta"]["sd"]


@pytest.mark.parametrize(
    ("prior", "rate", "size"),
    [
        ("Uniform(0, 1000)", "a", 1e-7),
        ("HalfNormal(10)", "a", 1e-9),
        ("Normal(0, 100)", "-a", -1e-6),
        ("Uniform(-1, 1)", "a", 1e-7),
        ("Uniform(1e-12, 1)", "a", 1e-8),
    ],
)
def test_a_rate_that_is_tiny_beside_its_prior(prior, rate, size):
    """Under nearly all of the prior, x has vanished or exploded by the first measurement."""
    model = decay_model(equations={"x": f"-({rate})*x"}, initial={"x": 5}, priors={"a": prior})
    posterior = bb.fit(model, {"time": T[1:] / abs(size), "y": Y[1:]})

    def log_density(a):
        return stats.norm(5 * np.exp(-a / size * T[1:]), 0.3).logpdf(Y[1:]).sum(-1)

    assert_matches(posterior, quadrature(log_density, a=(0.3 * size, 1.3 * size)))
    assert not posterior.run["caveats"]


def test_a_posterior_that_needs_more_steps_than_the_search_first_allows(monkeypatch):
    monkeypatch.setattr(routes, "_FEW_STEPS", 5)
    model = decay_model(priors=problems.DECAY["priors"] | {"k": "LogUniform(1e-4, 2)"})

    def log_density(k, x0):
        prior = stats.norm(5, 3).logpdf(x0) - np.log(k)
        return stats.norm(x0 * np.exp(-k * T), 0.3).logpdf(Y).sum(-1) + prior[..., 0]

    assert_matches(bb.fit(model, decay_data()), quadrature(log_density, k=(0.3, 1.5), x0=(3, 7)))


def test_a_plateau_is_named_in_the_verdict():
    model = decay_model(priors=problems.DECAY["priors"] | {"k": "Uniform(100, 200)"})
    posterior = bb.fit(model, {"time": [0, 3, 4], "y": [5, 0.1, -0.1]}, engine="solver")
    assert "plateau, where k can change" in posterior.verdict


@pytest.mark.parametrize("sampler", ["nuts", "pyro", "emcee"])
def test_one_lucky_run_is_not_trusted(monkeypatch, sampler):
    search = multistart.Search.run

    def unlucky(self, *limit):
        search(self, *limit)
        for lp in (runs.log_densities for runs in self.runs.rounds):
            lp[np.arange(len(lp)) != lp.argmax()] -= 100

    monkeypatch.setattr(multistart.Search, "run", unlucky)
    with pytest.warns(bb.UntrustworthyWarning, match=r"Only 1 of \d+ local optimisations"):
        bb.fit(decay_model(), decay_data(), engine="solver", sampler=sampler, draws=50, chains=2)


@pytest.mark.parametrize("sampler", ["nuts", pytest.param("pyro", marks=pytest.mark.long), "emcee"])
def test_a_posterior_that_failed_solves_cut_off_is_not_trusted(sampler):
    """Above k = 0.7, in the midst of the posterior, the rate is not a number."""
    model = decay_model(equations={"x": "-k*x + 1e-30*sqrt(0.7 - k)"})
    with pytest.warns(bb.UntrustworthyWarning, match="cut off .* not a finite number"):
        bb.fit(model, decay_data(), sampler=sampler, draws=100, chains=1, engine="solver")


def test_a_posterior_that_ends_where_a_state_blows_up_is_trusted():
    """Above k = 1, in the midst of the prior, x reaches infinity before the last time."""
    model = bb.Model(
        equations={"x": "k*x^2"},
        initial={"x": 1},
        priors={"k": "Normal(0.9, 0.1)"},
        observations={"y": "Normal(1/x, 0.2)"},
    )
    posterior = bb.fit(model, {"time": [0.5, 1.0], "y": [0.5, 0.1]}, engine="solver")

    def log_density(k):
        return (
            stats.norm.logpdf(1 - k * [0.5, 1], [0.5, 0.1], 0.2).sum(-1)
            - 50 * (k[..., 0] - 0.9) ** 2
        )

    assert_matches(posterior, quadrature(log_density, k=(0.3, 0.999)))
    assert "blow_up" in [finding["code"] for finding in posterior.run["findings"]]


def test_a_fast_reaction_that_levels_off_is_not_taken_for_a_blow_up():
    """No step can follow it once it is switched on, which loses the 62% of the mass where that is
    before the last time."""
    model = bb.Model(
        equations={"C": "1e11*step(t - tau)*(1 - C)*(2 - C)"},
        initial={"C": 0.1},
        priors={"tau": "Uniform(3600, 7200)"},
        observations={"y": "Normal(C, 0.3)"},
    )
    with pytest.warns(bb.UntrustworthyWarning, match="cut off .* too abruptly"):
        bb.fit(model, {"time": [1800, 5400], "y": [0.1, 0.6]}, engine="solver", draws=100, chains=1)


def test_groups_keep_their_spread_and_agree_on_which_phase_is_absorption():
    """Each subject's curve is the same with its two rates swapped and its size rescaled."""
    rng, t = np.random.default_rng(0), np.array([0.25, 0.5, 1, 2, 3, 5, 8, 12])
    ka, ke, size = np.exp(rng.normal([0.2, -1.2, 2], 0.2, (10, 3))).T[..., None]
    y = size * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t)) + rng.normal(0, 0.1, (10, 8))
    data = pd.DataFrame({"id": np.repeat(range(10), 8), "time": np.tile(t, 10), "y": y.ravel()})
    means = {"m_a": "Normal(0.5, 1)", "m_e": "Normal(-1.5, 1)", "m_s": "Normal(2, 0.3)"}
    model = bb.Model(
        equations={"gut": "-ka*gut", "x": "ka*gut - ke*x"},
        initial={"gut": "size", "x": 0},
        priors=means | {f"s_{key}": "HalfNormal(1)" for key in "aes"},
        groups={
            "column": "id",
            "priors": {"ka": "LogNormal(m_a, s_a)", "ke": "LogNormal(m_e, s_e)"}
            | {"size": "LogNormal(m_s, s_s)"},
        },
        observations={"y": "Normal(x, 0.1)"},
    )
    found = bb.find_map(model, data)
    assert found.trustworthy
    for key, truth in (("ka", ka), ("ke", ke)):
        np.testing.assert_allclose(
            [found.parameters[f"{key}[{i}]"] for i in range(10)], truth[:, 0], 0.25
        )
    for key, truth in (("s_a", ka), ("s_e", ke), ("s_s", size)):
        assert abs(found.parameters[key] - np.log(truth).std()) < 2 * found.standard_errors[key]


@pytest.mark.long
@problems.needs_reference
def test_map_reaches_a_published_optimum_that_few_runs_find(tmp_path):
    folder = problems.REFERENCE / "crauste"
    assert run("map", folder / "model.toml", folder / "data.csv", "--out", tmp_path).status == 0
    problems.assert_passes_reference("crauste", tmp_path)


def test_a_part_of_a_table_has_the_likelihood_of_its_cells():
    rng, t = np.random.default_rng(0), np.tile(np.arange(1.0, 41), 2)
    data = {"id": np.repeat([0, 1], 40), "time": t, "y": rng.random(80), "z": rng.random(80)}
    observations = {"y": "Normal(x, 1)", "z": "Normal(-accrued(x), 1)"}
    model = decay_model(observations=observations, groups={"column": "id"})
    whole = bind(spec_of(model), data)
    part, values = whole.thinned(7, rng), {"k": np.array([0.1]), "x0": np.array([5.0])}
    terms, all_terms = (pointwise(x, values, solve_groups(x, values, 1e-10)) for x in (part, whole))
    for series in part.series:
        np.testing.assert_allclose(terms[series.column], all_terms[series.column][series.row], 1e-7)
    assert sum(len(group.times) for group in part.groups) <= 3 * 7 + 4


def test_the_search_stays_out_of_the_neck_of_a_state_space_model():
    rng = np.random.default_rng(0)
    y = torch.tensor(np.cumsum(rng.normal(0, 0.3, 100)) + rng.normal(0, 0.6, 100))

    def program():
        scale = pyro.sample("scale", dist.LogNormal(-1.2, 0.5))
        z = pyro.sample("z", dist.Normal(y, 0.6).to_event(1))
        pyro.factor("walk", dist.Normal(z[:-1], scale).log_prob(z[1:]).sum())

    with opened(program, (), {}, rng) as coordinates:
        search = ProgramSearch(coordinates, Jobs(), rng, 8, 0.1)
        mode = locate(search).modes[0]
    assert np.exp(search.best()[0]) < 0.05
    assert np.exp(mode.shape.centre[0]) > 0.15
