"""SBML's delays, algebraic rules, event delays, priorities and submodels, against closed forms."""

import numpy as np
import pytest

import bayesbundle as bb
from tests.formats.building import assign, event, initial, math, parameter, rate, tag, write_sbml

T = np.array([0, 0.5, 1.5, 2.5, 4])
DECAY = (parameter("x", 1), rate("x", "-x"), parameter("y", 1))


def simulated(folder, *parts):
    return bb.simulate(write_sbml(folder, *parts), T)


def later(delay):
    return tag("delay", math(str(delay)))


def rank(priority):
    return tag("priority", math(str(priority)))


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([assign("y", "delay(x, 1)")], np.exp(-np.maximum(T - 1, 0))),
        ([assign("y", "delay(rateOf(x), 1)")], -np.exp(1 - T) * (T > 1)),
        (
            [parameter("c"), initial("c", "sin(time)"), assign("y", "delay(c, 2)")],
            np.sin(np.minimum(T - 2, 0)),
        ),
        ([tag("algebraicRule", math("y^3 - x"))], np.exp(-T / 3)),
        ([event("x < 0.5", {"y": "x"}, later(1))], np.where(T > 1.7, 0.5, 1)),
        ([event("x < 0.5", {"y": "x"}, later(1), early=False)], np.where(T > 1.7, 0.5 / np.e, 1)),
        ([event("x < 0.5 && x > 0.4", {"y": "0"}, later(1), persistent=False)], 1 + 0 * T),
        ([event("sin(10*time) > 0.5", {"y": "y + 1"}, later(2), early=False)], [1, 1, 1, 2, 5]),
    ],
)
def test_delays_and_algebraic_rules(parts, expected, tmp_path):
    np.testing.assert_allclose(simulated(tmp_path, *DECAY, *parts)["y"], expected, 1e-6, 1e-8)


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize(("priority", "expected"), [(1, 6), (9, 4)])
def test_priorities_order_the_events_that_are_due_together(delay, priority, expected, tmp_path):
    doubles = event(f"time >= {2 - delay}", {"y": "2*y"}, rank(priority), later(delay), early=False)
    adds = event("time >= 2", {"y": "y + 2"}, rank(5), early=False)
    assert list(simulated(tmp_path, *DECAY, doubles, adds)["y"]) == [1, 1, 1, expected, expected]


def test_a_submodel_is_flattened(tmp_path):
    space = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1"'
    submodel = tag("comp:submodel", **{"comp:id": "a", "comp:modelRef": "inner"})
    inside = tag("listOfParameters", DECAY[0]) + tag("listOfRules", DECAY[1])
    (tmp_path / "model.xml").write_text(
        '<?xml version="1.0" encoding="UTF-8"?><sbml level="3" version="2" comp:required="true" '
        f'xmlns="http://www.sbml.org/sbml/level3/version2/core" {space}>'
        + tag("model", tag("comp:listOfSubmodels", submodel), id="outer")
        + tag("comp:listOfModelDefinitions", tag("comp:modelDefinition", inside, id="inner"))
        + "</sbml>"
    )
    np.testing.assert_allclose(bb.simulate(tmp_path / "model.xml", T)["a__x"], np.exp(-T), 1e-6)
