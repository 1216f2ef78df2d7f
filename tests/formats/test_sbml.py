"""Each of SBML's constructs, against its closed form."""

import importlib.util

import libsbml
import numpy as np
import pytest
from scipy import special

import bayesbundle as bb
from tests.cli.running import run
from tests.formats.building import (
    assign,
    compartment,
    event,
    function,
    initial,
    math,
    parameter,
    rate,
    reaction,
    species,
    tag,
    write_sbml,
)

T = np.array([0, 0.5, 1, 1.5, 3])
FALLS = np.exp(-0.3 * T)
CELL, K = compartment("cell", 2), parameter("k", 0.3, True)
A, B = species("A", initialAmount=6), species("B", initialConcentration=1)
DECAY = (CELL, K, A, B, reaction("J", {"A": 1}, {"B": 2}, "k*A*cell"))
GROWING = (compartment("cell", 2, False), rate("cell", "1"))
X, Y, N = parameter("x", 1), parameter("y", 2), parameter("n", 0)

CASES = {
    "a reaction": (
        DECAY,
        {"A": 3 * FALLS, "B": 7 - 6 * FALLS, "J": 1.8 * FALLS, "cell": 2, "k": 0.3},
    ),
    "amounts": (
        [
            *(CELL, K, species("A", initialConcentration=3, hasOnlySubstanceUnits=True)),
            *(species("B", initialAmount=2, boundaryCondition=True),),
            reaction("J", {"A": 1}, {"B": 1}, "k*A*B"),
        ],
        {"A": 6 * FALLS, "B": 1},
    ),
    "local parameters hide global ones": (
        [CELL, K, A, *(reaction(f"J{i}", {"A": 1}, {}, "k*A*cell", {"k": i / 10}) for i in (1, 2))],
        {"A": 3 * FALLS, "k": 0.3, "J2_k": 0.2},
    ),
    "a compartment grows": (
        [*GROWING, *DECAY[1:], species("C", initialAmount=4, constant=True)],
        {"A": 6 * FALLS / (2 + T), "C": 4 / (2 + T)},
    ),
    "a rule sizes a compartment, and another moves a concentration": (
        [compartment("cell", None, False), assign("cell", "2 + time"), A, B, rate("B", "1")],
        {"A": 6 / (2 + T), "B": 1 + T},
    ),
    "functions": (
        [
            *(function("f", "lambda(a, b, a - 2*b)"), function("g", "lambda(b, a, f(b, a)^2)")),
            *(X, Y, assign("x", "g(y, time)")),
        ],
        {"x": (2 - 2 * T) ** 2},
    ),
    "initial assignments hold only at the start": (
        [*DECAY, initial("A", "10*x"), X, assign("x", "B + time"), Y, initial("y", "J + A")],
        {"A": 10 * FALLS, "y": 16},
    ),
    "stoichiometry varies": (
        [CELL, B, reaction("J", {}, {"B": "s"}, "4"), assign("s", "time")],
        {"B": 1 + T**2, "s": T},
    ),
    "conversion factors": (
        [
            *(CELL, K, X, Y, species("A", initialAmount=6, conversionFactor="x"), B),
            reaction("J", {"A": 1}, {"B": 1}, "k*A*cell"),
        ],
        {"A": 3 * FALLS, "B": 7 - 6 * FALLS},
    ),
    "rateOf": (
        [*GROWING, *DECAY[1:], X, assign("x", "rateOf(A) + rateOf(k)")],
        {"x": -6 * FALLS * (0.3 / (2 + T) + 1 / (2 + T) ** 2)},
    ),
    "an event keeps amounts": (
        [
            *(compartment("cell", 2, False), A, B, species("C", initialAmount=2), rate("C", "0")),
            event("time >= 1", {"cell": "4", "B": "10"}),
        ],
        {"A": [3, 3, 1.5, 1.5, 1.5], "B": [1, 1, 5, 5, 5], "C": [1, 1, 0.5, 0.5, 0.5]},
    ),
    "an event that repeats": (
        [X, rate("x", "1"), event("x > 1.7", {"x": "x - 0.7"})],
        {"x": 1 + T % 0.7},
    ),
    "triggers at the start": (
        [X, Y, event("true", {"x": "5"}, initialValue=False), event("true", {"y": "5"})],
        {"x": 5, "y": 2},
    ),
    "an equality in a trigger": (
        [X, N, rate("x", "1"), event("time == 0.7 || x == 2.2", {"n": "n + 1"})],
        {"n": [0, 0, 1, 2, 2]},
    ),
    "events swap values from the time of their triggers": (
        [X, Y, event("time > 0.7", {"x": "y"}), event("time > 0.7", {"y": "x"})],
        {"x": [1, 1, 2, 2, 2], "y": [2, 2, 1, 1, 1]},
    ),
    **{
        f"two events undo each other's triggers: {early=}, {persistent=}": (
            [
                N,
                *[event("time > 0.7 && n < 1", {"n": "n + 1"}, early=early, persistent=persistent)]
                * 2,
            ],
            {"n": (T > 0.7) * (2 if persistent and not early else 1)},
        )
        for early in (True, False)
        for persistent in (True, False)
    },
    "names that mean something here": (
        [
            *(parameter(key, 3) for key in ("t", "pi", "exp", "draw")),
            X,
            assign("x", "time*t + exp"),
        ],
        {"x": 3 * T + 3, "t": 3, "pi": 3, "draw_": 3},
    ),
    "values that are not finite": (
        [parameter("a", "-INF"), parameter("b", "NaN"), X, assign("x", "piecewise(1, time > 1)")],
        {"a": -np.inf, "b": np.nan, "x": [np.nan] * 3 + [1, 1]},
    ),
    "a long and deep formula": (
        [
            X,
            Y,
            assign("x", "+".join(f"{i}*y*time" for i in range(1200))),
            N,
            assign("n", "abs(1 + " * 150 + "y" + ")" * 150),
        ],
        {"x": 1199 * 1200 * T, "n": 152},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_construct(case, tmp_path):
    parts, expected = CASES[case]
    factor = {"conversionFactor": "y"} if "conversion" in case else {}
    path = write_sbml(tmp_path, *parts, **factor)
    assert run("import", path, "--out", tmp_path).status == 0
    for source in (path, tmp_path / "model.toml"):
        table = bb.simulate(source, T)
        for key, values in expected.items():
            np.testing.assert_allclose(table[key], values + 0 * T, 1e-7, 1e-9, err_msg=key)


U = 0.1 + T / 4
MATH = {
    "sec(u) + 2*csc(u) + 3*cot(u)": 1 / np.cos(U) + 2 / np.sin(U) + 3 / np.tan(U),
    "sech(u) + 2*csch(u) + 3*coth(u)": 1 / np.cosh(U) + 2 / np.sinh(U) + 3 / np.tanh(U),
    "arcsec(1/u) + 2*arccsc(1/u) + 3*arccot(u)": np.arccos(U)
    + 2 * np.arcsin(U)
    + 3 * np.arctan(1 / U),
    "arcsech(u) + 2*arccsch(u) + 3*arccoth(1/u)": (
        np.arccosh(1 / U) + 2 * np.arcsinh(1 / U) + 3 * np.arctanh(U)
    ),
    "log(2, u) + log10(u) + ln(u) + root(3, u) + sqrt(u)": (
        np.log2(U) + np.log10(U) + np.log(U) + np.cbrt(U) + U**0.5
    ),
    "factorial(ceil(9*u)) + floor(-9*u) + abs(-u)": (
        special.factorial(np.ceil(9 * U)) + np.floor(-9 * U) + U
    ),
    "quotient(-9*u, 2) + 10*rem(-9*u, 2)": np.trunc(-4.5 * U) + 10 * np.fmod(-9 * U, 2),
    "min(u, 0.4, 0.3) - max(u) - -u^2 - (u - 1)/(2/u)": np.minimum(U, 0.3)
    - U
    + U**2
    - (U - 1) * U / 2,
    "piecewise(1, u < 0.2, 2, u < 0.4, 3) + lt(0.2, u, 0.4)": [1, 3, 3, 3, 3],
    "xor(u > 0.2, u > 0.3, u > 0.4) + 2*implies(u > 0.2, u > 0.4) + 4*!(time) ": [6, 1, 0, 3, 3],
    "(time == 1) + 2*(time != 3) + and() + plus() + times()": [4, 4, 5, 4, 2],
    "exponentiale*pi*avogadro/1e23 + true + false + (1/4)": np.e * np.pi * 6.02214179 + 1.25,
}


@pytest.mark.parametrize("formula", MATH)
def test_math(formula, tmp_path):
    path = write_sbml(
        tmp_path, X, parameter("u"), assign("u", "0.1 + time/4"), assign("x", formula)
    )
    np.testing.assert_allclose(bb.simulate(path, T)["x"], MATH[formula] + 0 * T, rtol=1e-12)


@pytest.mark.parametrize(("level", "version"), [(1, 2), (2, 1), (2, 4), (3, 1)])
def test_every_level(level, version, tmp_path):
    parts = (CELL, K, A, species("B", initialAmount=2), X, rate("x", "ln(2)*pow(x, 1)"))
    parts += (reaction("J", {"A": 1}, {"B": 2}, "c*A*cell", {"c": 0.3}),)
    document = libsbml.readSBML(str(write_sbml(tmp_path, *parts)))
    assert document.setLevelAndVersion(level, version, False)
    libsbml.writeSBML(document, str(tmp_path / "model.sbml"))
    table = bb.simulate(tmp_path / "model.sbml", T)
    np.testing.assert_allclose(table[["A", "B", "x"]].T, [3 * FALLS, 7 - 6 * FALLS, 2**T], 1e-7)


def test_stoichiometry_math_of_level_2(tmp_path):
    parts = CASES["stoichiometry varies"][0]
    document = libsbml.readSBML(str(write_sbml(tmp_path, *parts)))
    assert document.setLevelAndVersion(2, 4, False)
    text = libsbml.writeSBMLToString(document)
    assert "stoichiometryMath" in text
    (tmp_path / "model.xml").write_text(text, "utf-16")
    np.testing.assert_allclose(bb.simulate(tmp_path / "model.xml", T)["B"], 1 + T**2)


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
DOUBLING = [function(f"f{i + 1}", f"lambda(a, f{i}(a) + f{i}(a))") for i in range(30)]


@pytest.mark.parametrize(
    ("parts", "options", "message"),
    [
        (
            [CELL, A, reaction("J", {"A": 1}, {}, "1", fast=True)],
            {"version": 1},
            "J: fast reactions",
        ),
        ([event("time > 1", {"x": "2*x"}, tag("priority", math("1")))] * 2, {}, "at random"),
        ([assign("x", "yy")], {}, "unknown name 'yy'. Did you mean 'y'"),
        ([assign("x", "y"), assign("y", "x")], {}, "circle"),
        ([assign("x", "1"), rate("x", "1")], {}, "two rules"),
        ([parameter("x", 3)], {}, "not unique"),
        ([parameter("z"), rate("z", "1")], {}, "'z' has no initial value"),
        ([function("f", "lambda(a, f(a))"), assign("x", "f(1)")], {}, "calls itself"),
        ([function("f0", "lambda(a, a)"), *DOUBLING, assign("x", "f30(y)")], {}, "over 1,000,000"),
        ([parameter("z", "many")], {}, r"line \d+: not valid SBML"),
        (["<parameter"], {}, r"line \d+: not valid XML"),
        ([tag("parameter", "<a>" * 3000, "</a>" * 3000)], {}, "nested over"),
    ],
)
def test_refusals(parts, options, message, tmp_path):
    with pytest.raises(bb.InputError, match=rf"model\.xml.*{message}"):
        bb.simulate(write_sbml(tmp_path, X, Y, *parts, **options), T)


def test_a_file_cannot_pull_in_another(tmp_path):
    path, other = write_sbml(tmp_path, X), tmp_path / "other.txt"
    other.write_text("1")
    entity = f'?><!DOCTYPE sbml [<!ENTITY e SYSTEM "{other.as_uri()}">]>'
    path.write_text(path.read_text().replace("?>", entity, 1))
    with pytest.raises(bb.InputError, match="line 1: a DOCTYPE is not allowed"):
        bb.Model.from_file(path)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (tag("constraint", math("x > 0")), "constraints are not checked"),
        (compartment("cell", None), "cell: it has no size"),
        (tag("reaction", id="J", reversible=False), "J: it has no kinetic law"),
    ],
)
def test_nothing_is_dropped_silently(part, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        bb.Model.from_file(write_sbml(tmp_path, X, part))


def test_from_sbml_to_a_fit(tmp_path):
    path, data = write_sbml(tmp_path, *DECAY), {"time": T, "seen": 3 * FALLS}
    assert bb.simulate(path, [1], values={"k": 1, "A": 2})["A"][0] == pytest.approx(2 / np.e)
    with pytest.raises(bb.InputError, match="Add it to the model file that `import` writes"):
        bb.fit(path, data)
    assert run("import", path, "--out", tmp_path).status == 0
    assert "exists already" in run("import", path, "--out", tmp_path).err
    text = (tmp_path / "model.toml").read_text().replace("k = 0.3\n", "")
    text += '[priors]\nk = "Uniform(0, 1)"\n[observations]\nseen = "Normal(A, 0.1)"\n'
    (tmp_path / "model.toml").write_text(text)
    assert bb.find_map(tmp_path / "model.toml", data).parameters["k"] == pytest.approx(0.3, 1e-4)


def test_without_the_extra(monkeypatch, tmp_path):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(bb.InputError, match=r"pip install '\.\[petab\]'"):
        bb.Model.from_file(tmp_path / "model.xml")
