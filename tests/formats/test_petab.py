"""Each of PEtab's constructs, against closed forms and SciPy's densities."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesbundle as bb
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import name
from tests.cli.running import run
from tests.formats.building import (
    compartment,
    event,
    initial,
    parameter,
    rate,
    reaction,
    species,
    write_petab,
)

# dA/dt = feed - k A
MODEL = [
    compartment("cell", 2),
    species("A", initialConcentration=1),
    *(parameter("k", 9, True), parameter("feed", 0, True)),
    reaction("J", {}, {"A": 1}, "cell*(feed - k*A)"),
]
K = "parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate\n"
K += "k | log10 | 0.01 | 100 | 0.5 | 1"
ONE = {
    "parameter": K,
    "condition": "conditionId\nc",
    "observable": "observableId | observableFormula | noiseFormula\na | A | 0.3",
    "measurement": "observableId | simulationConditionId | time | measurement\na | c | 1 | 0.7",
}
TWO = {
    "parameter": "parameterId | lowerBound | upperBound | nominalValue | estimate\n"
    "k | 0 | 9 | 0.5 | true",
    "observable": ONE["observable"],
    "measurement": "observableId | experimentId | time | measurement\na | | 1 | 0.7",
}


def level(t, first=1.0, feed=0.0, k=0.5):
    return feed / k + (first - feed / k) * np.exp(-k * np.asarray(t))


def problem(folder, version, parts=MODEL, **tables):
    return write_petab(folder, version, parts, **[ONE, TWO][version - 1] | tables)


def assert_likelihood(path, expected, **options):
    """From the source, and from its import."""
    out = path.parent / "imported"
    assert run("import", path, "--out", out).status == 0
    for files in ((path,), (out / "model.toml", out / "data.csv")):
        assert bb.log_likelihood(*files, **options) == pytest.approx(np.sum(expected), abs=1e-5)


def assert_predicts(folder, version, header, rows, parts=MODEL, **tables):
    """Each row is its cells, and the value that it should predict."""
    seen = 0.37 * np.arange(len(rows))
    lines = [f"a | {cells} | {y}" for (cells, _), y in zip(rows, seen, strict=True)]
    text = "\n".join([f"observableId | {header} | measurement", *lines])
    path = problem(folder, version, parts, measurement=text, **tables)
    assert_likelihood(path, stats.norm([value for _, value in rows], 0.3).logpdf(seen))


def test_conditions_set_numbers_parameters_and_initial_values(tmp_path):
    condition = (
        "conditionId | conditionName | feed | A\nc | one | 1 | \nd | two | high | 3\ne | | 2 | high"
    )
    rows = [
        ("c | 1", level(1, 1, 1)),
        ("d | 0", 3),
        ("d | 2", level(2, 3, 4)),
        ("d | 2", level(2, 3, 4)),
    ]
    rows += [("e | 1", level(1, 4, 2)), ("e | inf", 4), ("c | inf", 2)]
    tables = {"condition": condition, "parameter": K + "\nhigh | lin | 0 | 9 | 4 | 1"}
    assert_predicts(tmp_path, 1, "simulationConditionId | time", rows, **tables)


def test_preequilibration_for_some_conditions(tmp_path):
    condition = "conditionId | feed | A\nlow | 1 | 7\nhigh | 3 | NaN\nreset | 3 | 0.5\nplain | | "
    rows = [
        ("low | high | 0", 2),
        ("low | high | 1", level(1, 2, 3)),
        (" | high | 1", level(1, 1, 3)),
    ]
    rows += [("low | reset | 0", 0.5), ("high | plain | 1", level(1, 6, 0))]
    header = "preequilibrationConditionId | simulationConditionId | time"
    assert_predicts(tmp_path, 1, header, rows, condition=condition)


@pytest.mark.parametrize("version", [1, 2])
def test_what_is_computed_from_a_condition_follows_it_in_version_1_only(version, tmp_path):
    parts = [*MODEL, parameter("dose", 0, True), initial("feed", "2*dose")]
    if version == 1:
        tables = {"condition": "conditionId | dose\nlow | 1\nhigh | 3"}
        header, rows = "preequilibrationConditionId | simulationConditionId", "low | high"
    else:
        tables = {
            "condition": "conditionId | targetId | targetValue\nlow | dose | 1\nhigh | dose | 3"
        }
        tables["experiment"] = "experimentId | time | conditionId\ne | -inf | low\ne | 0 | high"
        header, rows = "experimentId", "e"
    rows = [(f"{rows} | 1", level(1, 4, 6 if version == 1 else 2))]
    assert_predicts(tmp_path, version, f"{header} | time", rows, parts, **tables)


def test_a_condition_overrides_an_initial_assignment(tmp_path):
    parts, condition = [*MODEL, initial("feed", "5*k")], "conditionId | feed\nc | 0\nd | "
    rows = [("c | 1", level(1)), ("d | 1", level(1, 1, 2.5))]
    assert_predicts(tmp_path, 1, "simulationConditionId | time", rows, parts, condition=condition)


def test_experiments_with_periods_and_their_own_starts(tmp_path):
    condition = """conditionId | targetId | targetValue
        fed | feed | 2*k
        dosed | A | A + time
        starved | feed | 0
        bigger | cell | 8"""
    experiment = """experimentId | time | conditionId
        e | -inf | fed
        e | 0 |
        e | 2 | starved
        e | 2 | dosed
        late | 10 | fed
        late | 11 | dosed
        late | 12 | bigger"""
    rows = [("e | 1", 2), ("e | 2", 4), ("e | 3", level(1, 4)), ("e | inf", 0), (" | 1", level(1))]
    rows += [("late | 10", 1), ("late | 13", level(2, level(1, 1, 1) + 11, 1))]
    tables = {"condition": condition, "experiment": experiment}
    assert_predicts(tmp_path, 2, "experimentId | time", rows, **tables)


def test_events_follow_a_change_and_act_during_the_rest(tmp_path):
    parts = [*MODEL[:1], *MODEL[2:4], parameter("A", 1), rate("A", "feed - k*A")]
    parts += [event("A < 0.5", {"feed": "1"}), event("A > 5", {"A": "A/2"})]
    tables = {
        "condition": "conditionId | targetId | targetValue\nc | A | 6",
        "experiment": "experimentId | time | conditionId\ne | -inf | \ne | 0 | \ne | 1 | c",
    }
    rows = [("e | 0", 2), ("e | 1", 3), ("e | 2", level(1, 3, 1))]
    assert_predicts(tmp_path, 2, "experimentId | time", rows, parts, **tables)


def test_a_parameter_that_the_model_changes_is_its_first_value(tmp_path):
    parts = [*MODEL, event("time >= 1", {"k": "2*k"})]
    rows = [("c | 1", level(1)), ("c | 2", level(1, level(1), k=1))]
    assert_predicts(tmp_path, 1, "simulationConditionId | time", rows, parts)
    assert bb.Model.from_file(tmp_path / "problem.yaml").parameters == ("k",)


def test_a_local_parameter_by_the_mapping_table(tmp_path):
    parts = [*MODEL[:2], reaction("J", {"A": 1}, {}, "cell*own*A", {"own": 9})]
    mapping = "petabEntityId | modelEntityId\nk | J.own\nremark | "
    assert_predicts(tmp_path, 2, "time", [("1", level(1))], parts, mapping=mapping)


@pytest.mark.parametrize("version", [1, 2])
def test_overrides_of_observable_and_noise_parameters(version, tmp_path):
    s, o, n = [["observableParameter1_a", "observableParameter2_a", "noiseParameter1_a"], "son"][
        version - 1
    ]
    observable = "observableId | observableFormula | noiseFormula"
    observable += " | observablePlaceholders | noisePlaceholders" * (version - 1)
    observable += f"\na | {s}*A + {o} | {n}*a + {s}" + " | s; o | n" * (version - 1)
    measurement = """observableId | simulationConditionId | time | measurement | observableParameters | noiseParameters
        a | c | 0 | 1 | 2;0.5 | 0.1
        a | c | 1 | 2 | k;1 | 0.2
        a | c | 1 | 3 | 3;k | k
        a | c | inf | 4 | 1;2 | 0.3"""  # noqa: E501
    path = problem(tmp_path, version, observable=observable, measurement=measurement)
    scale = np.array([2, 0.8, 3, 1])
    mean = scale * level([0, 1, 1, np.inf], k=0.8) + [0.5, 1, 0.8, 2]
    expected = stats.norm(mean, [0.1, 0.2, 0.8, 0.3] * mean + scale).logpdf([1, 2, 3, 4])
    assert_likelihood(path, expected, values={"k": 0.8})


@pytest.mark.parametrize(("noise", "twin"), [("normal", stats.norm), ("laplace", stats.laplace)])
@pytest.mark.parametrize(("version", "scale"), [(1, "lin"), (1, "log"), (1, "log10"), (2, "log")])
def test_noise_has_petabs_constants(version, scale, noise, twin, tmp_path):
    cells = f"{scale} | {noise}" if version == 1 else f" | log-{noise}"
    observable = "observableId | observableFormula | noiseFormula | observableTransformation | "
    observable += f"noiseDistribution\na | A | 0.3 | {cells}"
    move, slope = {"lin": (float, 1), "log": (np.log, 0.7), "log10": (np.log10, 0.7 * np.log(10))}[
        scale
    ]
    expected = twin(move(level(1)), 0.3).logpdf(move(0.7)) - np.log(slope)
    assert_likelihood(problem(tmp_path, version, observable=observable), expected)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-2^2 + 2^3^2/256 - 6/3/2 - (1 - 2 - 3)", 1),
        ("log(8, 2) + log(exp(1)) + ln(1) + log2(4) + log10(100) + pow(k, 2) + k**2", 8.5),
        ("piecewise(1, k > 1, 2, k, 3) + (k < 1)*10 + !k + sign(-k)", 11),
        ("(true || true && false) + (k == 0.5) + (k != 0.5) + min(k, 1) + max(time, 0)", 2.5),
        ("arccot(1)*4 + sech(0) + abs(-J/cell)", np.pi + 1 + 0.5 * level(1)),
    ],
)
def test_formulas(formula, value, tmp_path):
    observable = f"observableId | observableFormula | noiseFormula\na | {formula} | 0.3"
    path = problem(tmp_path, 2, observable=observable.replace("||", "OR"))
    table = tmp_path / "observable.tsv"
    table.write_text(table.read_text().replace("OR", "||"))
    assert bb.simulate(path)["a"][0] == pytest.approx(value)


TEN = np.log(10)


@pytest.mark.parametrize(
    ("version", "cells", "twin", "is_logged"),
    [
        (1, "lin | | ", stats.uniform(0.1, 8.9), False),
        (1, "log | | ", stats.loguniform(0.1, 9), True),
        (1, "log10 | parameterScaleUniform | -3;0.5", stats.loguniform(1e-3, 10**0.5), True),
        (1, "log10 | uniform | 0;5", stats.uniform(0, 5), False),
        (1, "log10 | normal | 1;2", stats.norm(1, 2), False),
        (1, "lin | laplace | 1;2", stats.laplace(1, 2), False),
        (1, "lin | logNormal | 1;2", stats.lognorm(2, scale=np.e), False),
        (1, "lin | logLaplace | 1;2", stats.loglaplace(0.5, scale=np.e), False),
        (1, "log10 | parameterScaleNormal | 1;2", stats.lognorm(2 * TEN, scale=10), True),
        (1, "log | parameterScaleLaplace | 1;2", stats.loglaplace(0.5, scale=np.e), True),
        (1, "lin | parameterScaleNormal | 1;2", stats.norm(1, 2), False),
        (2, " | | ", stats.uniform(0.1, 8.9), False),
        (2, " | cauchy | 3;5", stats.cauchy(3, 5), False),
        (2, " | chisquare | 4", stats.chi2(4), False),
        (2, " | exponential | 3", stats.expon(0, 3), False),
        (2, " | gamma | 3;5", stats.gamma(3, 0, 5), False),
        (2, " | log-uniform | 0.5;20", stats.loguniform(0.5, 20), False),
        (2, " | rayleigh | 3", stats.rayleigh(0, 3), False),
    ],
)
def test_priors_are_truncated_by_the_bounds(version, cells, twin, is_logged, tmp_path):
    kind = ["objectivePriorType | objectivePriorParameters", "priorDistribution | priorParameters"]
    header = (
        f"parameterId | lowerBound | upperBound | estimate | parameterScale | {kind[version - 1]}"
    )
    spec = bb.Model.from_file(
        problem(tmp_path, version, parameter=f"{header}\nk|0.1|9|1|{cells}")
    )._spec
    k = np.array([0.05, 0.7, 2.5, 10])
    (found,) = evaluate([spec.priors["k"].log_density(name("k"))], {"k": k})
    expected = twin.pdf(k) * (k > 0.1) * (k < 9) / (twin.cdf(9) - twin.cdf(0.1))
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-10)
    assert spec.log_scaled == ({"k"} if is_logged else set())


def test_an_improper_prior_stops_a_fit_and_nothing_else(tmp_path):
    path = problem(tmp_path, 2, parameter=TWO["parameter"].replace("| 9 |", "| inf |"))
    assert bb.log_likelihood(path) == pytest.approx(stats.norm(level(1), 0.3).logpdf(0.7))
    with pytest.raises(bb.InputError, match=r"parameter\.tsv, line 2: .* improper"):
        bb.fit(path)


def test_a_table_that_has_changed_is_read_again(tmp_path):
    for value in (0.7, 0.2):
        path = problem(tmp_path, 1, measurement=ONE["measurement"].replace("0.7", str(value)))
        assert bb.log_likelihood(path) == pytest.approx(stats.norm(level(1), 0.3).logpdf(value))


def test_map_is_the_optimum_on_the_parameters_scale_and_writes_their_table(tmp_path):
    table = (
        K.replace("estimate", "estimate | parameterName") + " | =rate\nfeed | lin | -1e-3 | | 0 | 0"
    )
    path, out = problem(tmp_path, 1, parameter=table), tmp_path / "out"
    assert run("map", path, "--out", out).status == 0
    found = json.loads((out / "map.json").read_text())["parameters"]["k"]
    assert found == pytest.approx(-np.log(0.7), rel=1e-4)
    written = pd.read_csv(out / "map_parameters.tsv", sep="\t", index_col="parameterId")
    assert written["nominalValue"].to_dict() == {"k": pytest.approx(found), "feed": 0}
    assert (written.loc["feed", "lowerBound"], written.loc["k", "parameterName"]) == (
        -1e-3,
        "'=rate",
    )
    path.write_text(path.read_text().replace("parameter.tsv", "out/map_parameters.tsv"))
    assert bb.log_likelihood(path) == pytest.approx(stats.norm(0, 0.3).logpdf(0))
    assert "this input would be overwritten" in run("map", path, "--out", out).err


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("measurement.tsv", "a\tc", "b\tc", "line 2, column 'observableId': 'b' is not defined"),
        ("measurement.tsv", "\tc\t", "\td\t", "line 2, column 'simulationConditionId': 'd' is not"),
        ("measurement.tsv", "0.7", "0,7", "line 2, column 'measurement': '0,7' is no finite"),
        ("measurement.tsv", "0.7", "NaN", "line 2, column 'measurement': this is empty"),
        ("measurement.tsv", "\t1\t", "\t-1\t", "line 2: time -1 is before"),
        ("measurement.tsv", "0.7", "0.7\t3", "line 2: a cell has no header"),
        ("measurement.tsv", "\t", ",", "line 1: the column 'observableId' is missing"),
        (
            "observable.tsv",
            "\tA\t",
            "\tAA\t",
            "line 2, column 'observableFormula': unknown name 'AA'",
        ),
        ("observable.tsv", "\tA\t", "\t2 A\t", "line 2, column 'observableFormula': cannot read"),
        ("observable.tsv", "\tA\t", "\t__import__(A)\t", "line 2, .*unknown function"),
        ("observable.tsv", "\tA\t", f"\t{'(' * 2000}A{')' * 2000}\t", "line 2, .*too deeply"),
        ("parameter.tsv", "rScale", "r_scale", "line 1: the column 'parameter_scale' would be ign"),
        ("parameter.tsv", "0.01", "1000", "line 2: the lower bound is above"),
        ("parameter.tsv", "log10", "ln", "line 2, column 'parameterScale': it cannot be 'ln'"),
        ("parameter.tsv", "k\t", "A\t", "line 2: 'A' is a species"),
        ("parameter.tsv", "\t1\n", "\t1\nk\tlin\t0\t1\t1\t0\n", "line 3: 'k' is also in"),
        ("condition.tsv", "\nc", "\tfed\nc\t1", "line 2: 'fed' is in neither"),
        ("condition.tsv", "\nc", "\tk\nc\t1", "line 2, column 'k': 'k' is set by the parameter"),
        ("problem.yaml", "model.xml", "https://example.invalid/model.xml", ".* is an address"),
        ("problem.yaml", "model.xml", "other.xml", "there is no file 'other.xml'"),
        ("problem.yaml", "- model.xml", "- model.xml\n  - model.xml", "it has 2 models"),
        ("problem.yaml", "sbml_files", "sbml", "problems: 0: 'sbml_files' is a required"),
        ("problem.yaml", "version: 1", "version: 3", "this is not a PEtab 1 or 2 problem"),
        ("problem.yaml", "version: 1", "version: [", r"line \d: not valid YAML"),
        ("problem.yaml", "version: 1", "version: !!python/name:os.name", "line 1: not valid YAML"),
        ("problem.yaml", "version: 1", "version: &a 1\nb: *a", "line 2: not valid YAML"),
    ],
    ids=lambda value: value[:20],
)
def test_an_error_names_its_file_row_and_cause(file, old, new, message, tmp_path):
    path = problem(tmp_path, 1)
    text = (tmp_path / file).read_text()
    assert old in text
    (tmp_path / file).write_text(text.replace(old, new))
    with pytest.raises(bb.InputError, match=f"{file}[,:] {message}"):
        bb.Model.from_file(path)


def test_every_command_takes_a_problem(tmp_path):
    lines = [
        f"a | {c} | {t} | {level(t, 1, feed):.2f}"
        for c, feed in ("c0", "d2")
        for t in (1, 2, 4)
        for feed in [float(feed)]
    ]
    measurement = "\n".join([ONE["measurement"].splitlines()[0], *lines])
    tables = {"condition": "conditionId | feed\nc | 0\nd | 2", "measurement": measurement}
    path = problem(tmp_path, 1, **tables, parameter=K.replace("0.01 | 100", "0.1 | 2"))
    for command, *options in (
        ("fit", "--draws", 500, "--no-plots"),
        ("simulate", "--times", 1),
        (
            "propagate",
            "--times",
            5,
            "--posterior",
            tmp_path / "fit",
            "--no-plots",
            "--engine",
            "solver",
        ),
        ("calibrate", "--fits", 20, "--workers", 1, "--engine", "solver", "--no-plots"),
    ):
        done = run(command, path, "--out", tmp_path / command, *options)
        assert done.status == 0, done.out + done.err
    k = bb.Posterior.load(tmp_path / "fit")["k"]
    assert abs(k.mean() - 0.5) < k.std()
    simulated = pd.read_csv(tmp_path / "simulate" / "simulation.csv")
    np.testing.assert_allclose(simulated["a"], [level(1), level(1, 1, 2)])
    assert bb.pyro_model(path)(observe=False).keys() >= {"k"}
