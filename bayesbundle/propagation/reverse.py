"""A system run backward in time, and one whose initial states are all free."""

import re
from collections.abc import Mapping
from dataclasses import replace

from bayesbundle.bundle.bundle import Bundle
from bayesbundle.expressions.names import suffixed
from bayesbundle.likelihood.solution import parts_of
from bayesbundle.model.model import Model
from bayesbundle.ode.system import System
from bayesbundle.runtime.errors import InputError


def _unused(system: System, name: str) -> str:
    while name in {*system.known, *system.states, *system.inputs, system.time}:
        name = suffixed(name, "_")
    return name


def with_free_start(system: System, suffix: str) -> System:
    """Return the system with its initial states, in order, as its first inputs."""
    if not system.is_smooth or system.states != system.visible_states:
        raise InputError(
            "exact densities need equations without [doses], [inputs], [events], "
            "[steady_start], [algebraic] or delays. Use propagate."
        )
    initial = {state: _unused(system, suffixed(state, suffix)) for state in system.states}
    return replace(system, initial=initial)


def reversed_system(system: System, time: float) -> System:
    """Return the system whose time starts at zero and counts back from `time`."""
    clock = _unused(system, "time_back")
    equations = {
        state: re.sub(r"\bd\s*\([^()]*\)", lambda d: f"(-{d[0]})", str(text))
        if state in system.implicit
        else f"-({text})"
        for state, text in system.equations.items()
    }
    definitions = {**system.definitions, system.time: f"{float(time)!r} - {clock}"}
    free = with_free_start(system, "_end")
    return replace(free, equations=equations, definitions=definitions, time=clock, start=0.0)


def reversed_model(
    source: Bundle | Model, time: float, ranges: Mapping[str, tuple[float, float]]
) -> Model:
    """The model that runs back to the start, to train a `reverse` bundle on.

    Args:
        source: The forward equations.
        time: Where the backward run begins.
        ranges: A (low, high) for each state at `time`, and for each parameter of the equations.

    Returns:
        A model for `train`, whose time counts back from `time`.
    """
    forward = parts_of(source)[0]
    system = reversed_system(forward, time := forward.clock(time))
    return Model(
        time={"name": system.time, "end": time - forward.start},
        equations={k: text for k, text in system.equations.items() if k not in system.implicit},
        implicit={key: system.equations[key] for key in system.implicit},
        initial=system.initial,
        constants=system.constants,
        definitions=system.definitions,
        ranges={system.initial.get(key, key): ends for key, ends in ranges.items()},
    )
