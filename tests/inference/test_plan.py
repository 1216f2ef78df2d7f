"""The choice of plans, which is pure and so needs no fit."""

import itertools
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

from bayesbundle.inference.plan import (
    Ending,
    Plan,
    Preparation,
    Problem,
    Sampling,
    SurrogateKind,
    Tolerance,
    first_plan,
    next_plan,
)
from bayesbundle.inference.samplers import EMCEE, GIBBS, NUTS, PYRO_NUTS, SAMPLERS
from bayesbundle.inference.settings import FULL, LIGHT, Settings

NONE, GIVEN, BUNDLE, QUICK, EMULATOR = SurrogateKind
WORKING, LOOSE, TIGHT = Tolerance
DEAR = 1e6
SWEEPS = Plan(GIBBS, tolerance=LOOSE)
POPULATION = {"groups": 12, "is_population": True}


def problem(dimension=4, **facts):
    own = {key: facts.pop(key) for key in ("sampler", "engine", "draws", "effort") if key in facts}
    return Problem(Settings(**own), dimension, **facts)


def adapted(surrogate, sampler=NUTS, **changes):
    return replace(Plan(sampler, surrogate, LOOSE, adaptations=1, replicas=5), **changes)


@pytest.mark.parametrize(
    ("facts", "expected"),
    [
        ({}, Plan(NUTS, QUICK)),
        ({"sampler": "emcee"}, Plan(EMCEE, QUICK)),
        ({"gradient_cost": DEAR}, Plan(NUTS, EMULATOR)),
        ({"modes": 2}, Plan(NUTS)),
        ({"modes": 2, "dimension": 5}, Plan(NUTS, EMULATOR)),
        ({"modes": 2, "sampler": "emcee"}, Plan(EMCEE, EMULATOR)),
        ({"has_flat_parameter": True}, Plan(NUTS, EMULATOR)),
        ({"gradient_cost": DEAR, "emulated": 10_001}, Plan(NUTS, BUNDLE)),
        ({"engine": "solver"}, Plan(NUTS)),
        ({"effort": LIGHT}, Plan(NUTS)),
        ({"why_no_network": "no parameter enters the equations"}, Plan(NUTS)),
        ({"has_given_bundle": True}, Plan(NUTS, GIVEN)),
        (POPULATION, Plan(NUTS, BUNDLE)),
        (POPULATION | {"shares_doses": False}, SWEEPS),
        (POPULATION | {"shares_doses": False, "engine": "solver"}, SWEEPS),
        (POPULATION | {"groups": 2, "has_subject_modes": True, "has_given_bundle": True}, SWEEPS),
        (POPULATION | {"dimension": 151}, SWEEPS),
        (POPULATION | {"shares_doses": False, "groups": 7}, Plan(NUTS, BUNDLE)),
        (POPULATION | {"shares_doses": False, "sampler": "pyro"}, Plan(PYRO_NUTS, BUNDLE)),
        (POPULATION | {"shares_doses": False, "has_given_bundle": True}, Plan(NUTS, GIVEN)),
    ],
)
def test_the_first_plan(facts, expected):
    assert first_plan(problem(**facts)) == expected


GOOD, UNMIXED = Sampling(2500), Sampling(0)
APART = Sampling(0, is_apart=True)
MISSED = Sampling(2500, missed_mass=True)
REFUTED = Sampling(2500, failure="the errors were large")
# Each row has a plan, its problem, a report, and why the plan ends and what follows, if it does.
TABLE = [
    # The surrogate is kept or replaced.
    (Plan(NUTS, QUICK), {}, Preparation(0.04), None),
    (Plan(NUTS, QUICK), {}, Preparation(0.06), ("rough_surrogate", Plan(NUTS, EMULATOR))),
    (Plan(NUTS, BUNDLE), {}, Preparation(0.5), None),
    (Plan(NUTS, BUNDLE), {}, Preparation(0.7), ("rough_surrogate", Plan(NUTS))),
    (Plan(NUTS, BUNDLE), {}, Preparation(np.nan), ("rough_surrogate", Plan(NUTS))),
    (Plan(NUTS, BUNDLE), {}, Preparation(np.inf, "no solves"), ("no_surrogate", Plan(NUTS))),
    (Plan(NUTS, GIVEN), {}, Preparation(0.5), None),
    (Plan(NUTS, GIVEN), {}, Preparation(3), ("rough_surrogate", Plan(NUTS, QUICK))),
    (Plan(NUTS, GIVEN), {"engine": "solver"}, Preparation(3), ("rough_surrogate", Plan(NUTS))),
    (Plan(NUTS, EMULATOR), {}, Preparation(0.09), None),
    (Plan(NUTS, EMULATOR), {}, Preparation(0.2), ("rough_surrogate", adapted(EMULATOR))),
    (adapted(EMULATOR), {}, Preparation(5), None),
    (adapted(EMULATOR), {}, Preparation(5, pays=False), ("surrogate_did_not_pay", adapted(NONE))),
    (adapted(EMULATOR, EMCEE), {"sampler": "emcee"}, Preparation(0.5), None),
    (
        adapted(EMULATOR, EMCEE),
        {"sampler": "emcee"},
        Preparation(0.7),
        ("rough_surrogate", adapted(NONE, EMCEE)),
    ),
    # A hard posterior is adapted to before any draws.
    (Plan(NUTS), {"modes": 2}, Preparation(), ("several_modes", adapted(NONE))),
    (Plan(NUTS, EMULATOR), {"modes": 2}, Preparation(0.2), ("several_modes", adapted(EMULATOR))),
    (Plan(NUTS), {"modes": 2, "effort": LIGHT}, Preparation(), None),
    (Plan(EMCEE), {"modes": 2, "sampler": "emcee"}, Preparation(), None),
    (
        Plan(NUTS, EMULATOR),
        {},
        Preparation(divergence_share=0.03),
        ("divergences", adapted(EMULATOR)),
    ),
    # The draws fail verification.
    (Plan(NUTS, QUICK), {}, GOOD, None),
    (Plan(NUTS, EMULATOR), {}, REFUTED, ("unverified", Plan(NUTS, EMULATOR, retrained=True))),
    (
        Plan(NUTS, EMULATOR, retrained=True),
        {},
        REFUTED,
        ("unverified", adapted(EMULATOR, retrained=True)),
    ),
    (Plan(NUTS, BUNDLE), {}, REFUTED, ("unverified", adapted(BUNDLE))),
    (Plan(EMCEE, BUNDLE), {"sampler": "emcee"}, REFUTED, ("unverified", Plan(EMCEE))),
    (adapted(BUNDLE), {}, REFUTED, ("unverified", adapted(BUNDLE, tolerance=TIGHT))),
    (Plan(NUTS), {}, REFUTED, ("unverified", Plan(NUTS, tolerance=TIGHT))),
    (Plan(NUTS, tolerance=TIGHT), {}, REFUTED, None),
    # The draws miss some mass.
    (Plan(NUTS, QUICK), {}, MISSED, ("missed_mass", adapted(NONE, widenings=1))),
    (
        Plan(NUTS, EMULATOR),
        {"gradient_cost": DEAR},
        MISSED,
        ("missed_mass", adapted(EMULATOR, widenings=1, replicas=1)),
    ),
    (
        Plan(NUTS, BUNDLE),
        POPULATION,
        MISSED,
        ("missed_mass", adapted(NONE, replicas=1, widenings=1)),
    ),
    (Plan(EMCEE, QUICK), {"sampler": "emcee"}, MISSED, ("missed_mass", Plan(EMCEE, widenings=1))),
    (
        adapted(NONE, widenings=1),
        POPULATION,
        UNMIXED,
        ("unconverged", adapted(NONE, widenings=1, adaptations=2)),
    ),
    (adapted(NONE, widenings=2), {}, MISSED, None),
    # The chains diverge.
    (Plan(NUTS), {}, Sampling(2500, 0.0004), None),
    (Plan(NUTS), {}, Sampling(2500, 0.001), ("divergences", Plan(NUTS, target_acceptance=0.95))),
    (Plan(NUTS), {}, Sampling(2500, 0.03), ("divergences", adapted(NONE))),
    (Plan(NUTS, target_acceptance=0.95), {}, Sampling(2500, 0.001), ("divergences", adapted(NONE))),
    (
        Plan(NUTS, target_acceptance=0.95),
        {"groups": 3},
        Sampling(2500, 0.03),
        ("divergences", Plan(NUTS, target_acceptance=0.99)),
    ),
    (adapted(NONE), {}, Sampling(2500, 0.001), None),
    (adapted(NONE, target_acceptance=0.99), {}, Sampling(2500, 0.03), None),
    # The chains mix badly.
    (Plan(NUTS), {}, UNMIXED, ("unconverged", adapted(NONE))),
    (Plan(NUTS), {"groups": 3}, UNMIXED, ("unconverged", adapted(NONE, replicas=1))),
    (Plan(NUTS), {"draws": 100}, UNMIXED, None),
    (adapted(NONE), {}, UNMIXED, ("unconverged", adapted(NONE, adaptations=2))),
    (adapted(NONE, adaptations=2), {}, UNMIXED, None),
    # Where gradients are dear, tempering waits until adapted chains have stayed apart.
    (Plan(NUTS), {"gradient_cost": DEAR}, APART, ("unconverged", adapted(NONE, replicas=1))),
    (
        adapted(NONE, replicas=1),
        {"gradient_cost": DEAR},
        UNMIXED,
        ("unconverged", adapted(NONE, replicas=1, adaptations=2)),
    ),
    (
        adapted(NONE, replicas=1),
        {"gradient_cost": DEAR},
        APART,
        ("unconverged", adapted(NONE, adaptations=2)),
    ),
    (Plan(NUTS), {}, Sampling(900), ("few_effective_draws", adapted(NONE))),
    (adapted(NONE), {}, Sampling(900, had_full_budget=True), None),
    (
        adapted(NONE),
        {},
        Sampling(300, had_full_budget=True),
        ("few_effective_draws", adapted(NONE, adaptations=2)),
    ),
    (Plan(PYRO_NUTS), {"sampler": "pyro"}, UNMIXED, None),
    # A population falls back on Gibbs sweeps.
    (Plan(NUTS, BUNDLE), POPULATION, GOOD, None),
    (Plan(NUTS, BUNDLE), POPULATION, UNMIXED, ("unconverged", SWEEPS)),
    (Plan(NUTS, BUNDLE), POPULATION | {"draws": 50}, UNMIXED, None),
    (Plan(NUTS, target_acceptance=0.99), POPULATION, Sampling(2500, 0.01), ("divergences", SWEEPS)),
    (SWEEPS, POPULATION, Preparation(), None),
    (SWEEPS, POPULATION, Sampling(500), None),
    (SWEEPS, POPULATION, UNMIXED, ("unconverged", replace(SWEEPS, adaptations=1))),
    (replace(SWEEPS, adaptations=1), POPULATION, UNMIXED, None),
    (SWEEPS, POPULATION, MISSED, ("missed_mass", replace(SWEEPS, widenings=1))),
    (replace(SWEEPS, widenings=2), POPULATION, MISSED, None),
    (SWEEPS, POPULATION, REFUTED, ("unverified", replace(SWEEPS, tolerance=TIGHT))),
]


@pytest.mark.parametrize(("plan", "facts", "report", "expected"), TABLE)
def test_the_next_plan(plan, facts, report, expected):
    change = next_plan(plan, problem(**facts), report)
    assert (change and (change.ending.name.lower(), change.plan)) == expected


def test_the_table_has_every_ending():
    endings = {Ending[row[3][0].upper()] for row in TABLE if row[3]}
    assert set(Ending) - endings == {Ending.FINISHED, Ending.NO_REMEDY, Ending.OUT_OF_TIME}


def test_a_plan_is_frozen():
    with pytest.raises(FrozenInstanceError):
        SWEEPS.replicas = 2


REPORTS = [
    *(Preparation(error) for error in (0.0, 0.07, 0.2, 5.0)),
    Preparation(np.inf, "no solves"),
    Preparation(pays=False),
    MISSED,
    APART,
    Preparation(divergence_share=0.5),
    *(
        Sampling(ess, share, failure)
        for ess, share, failure in itertools.product((0, 500, 3000), (0, 0.003, 0.5), ("", "wrong"))
    ),
]


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("effort", [FULL, LIGHT])
@pytest.mark.parametrize("groups", [{}, {"groups": 3}, POPULATION])
@pytest.mark.parametrize("more", [{}, {"modes": 2}, {"has_given_bundle": True}, {"draws": 500}])
def test_no_reports_lead_back_to_a_plan_that_was_tried(sampler, effort, groups, more):
    """So every fit ends. On the way, no sampler is asked for what it cannot do."""
    given, ends = problem(sampler=sampler, effort=effort, **groups, **more), set()

    def visit(plan, path):
        assert plan not in path
        assert plan.sampler.name == sampler or (plan.sampler == GIBBS and given.suits_gibbs)
        assert plan.sampler.tempers or not plan.delayed_acceptance
        assert effort.trains or plan.surrogate in (NONE, GIVEN)
        if plan not in ends:
            for change in filter(None, (next_plan(plan, given, x) for x in REPORTS)):
                visit(change.plan, path | {plan})
            ends.add(plan)

    visit(first_plan(given), frozenset())
    assert len(ends) > 1
