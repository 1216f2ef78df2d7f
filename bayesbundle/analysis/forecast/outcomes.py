"""Everything that a setting gives at some times: states, definitions, derived quantities and
observed columns, group by group."""

from dataclasses import dataclass, field

import numpy as np

from bayesbundle.analysis.forecast.cells import cells_at, is_count
from bayesbundle.analysis.forecast.setting import ForecastSetting
from bayesbundle.analysis.forecast.simulation import Simulation
from bayesbundle.analysis.forecast.times import time_text
from bayesbundle.dataset.derived import derived_values
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.runtime.errors import listed
from bayesbundle.runtime.types import Array, Arrays


def in_group(key: str, label: str) -> str:
    return f"{key}[{label}]" if label else key


@dataclass(eq=False)
class Outcomes:
    """Arrays (draws, times) by name.

    Attributes:
        draws: The observed columns with their noise, and then everything else.
        centres: The observed columns without their noise.
        columns: For each of those names, its column and its group's place in the setting.
        starts: For each of those that is a count, the times (times,) from which it counts.
        derived: The names of derived quantities, which are the same at all times.
    """

    draws: Arrays = field(default_factory=dict)
    centres: Arrays = field(default_factory=dict)
    columns: dict[str, tuple[str, int]] = field(default_factory=dict)
    starts: Arrays = field(default_factory=dict)
    derived: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unresolved: float = 0.0

    @property
    def noiseless(self) -> Arrays:
        return self.draws | self.centres


def shown_definitions(setting: ForecastSetting) -> list[str]:
    """Return the definitions that change with time and need no column of the table."""
    lacking = setting.spec.moving_definitions(setting.values)
    return [key for key in lacking if not lacking[key]]


def size_of(setting: ForecastSetting) -> int:
    """Return about how many numbers the outcomes of one draw hold at each time."""
    spec = setting.spec
    each = len(spec.system.visible_states) + len(shown_definitions(setting))
    return (each + 2 * len(spec.observations) + len(spec.quantities.keys)) * len(setting.chosen)


def moving_at(setting: ForecastSetting, simulation: Simulation, times: Array) -> Arrays:
    """Return a group's states and shown definitions, which broadcast to (draws, times)."""
    spec, known, keys = setting.spec, simulation.known_at(times), shown_definitions(setting)
    defined = evaluate([spec.definitions[key] for key in keys], known)
    states = {key: known[key] for key in spec.system.visible_states}
    return states | dict(zip(keys, defined, strict=True))


def outcomes_of(setting: ForecastSetting, times: Array) -> Outcomes:
    """Simulate a setting at distinct, ascending times."""
    spec, found, shape = setting.spec, Outcomes(), (setting.count, len(times))
    values = {
        key: np.broadcast_to(x, (setting.count, x.shape[1])) for key, x in setting.values.items()
    }
    derived = derived_values(spec, setting.groups, values, max(times[-1], setting.fitted.end))
    held, afresh, counted = set[str](), False, set[str]()
    for i, (g, group) in enumerate(zip(setting.chosen, setting.groups, strict=True)):
        cells = list(cells_at(setting, g, times))
        simulation = Simulation(setting, i, times, cells)
        for own in cells:
            name = in_group(own.column, group.label)
            found.draws[name], found.centres[name] = simulation.observed(own)
            found.columns[name] = own.column, i
            if is_count(spec, own.column):
                found.starts[name] = own.starts
            held.update(key for key in own.held if key not in setting.model.befores)
            counted.add(own.column)
        others = moving_at(setting, simulation, times)
        others |= {key: x[:, [i % x.shape[1]]] for key, x in derived.items()}
        for key, array in others.items():
            name = in_group(f"{key} (model)" if key in spec.observations else key, group.label)
            found.draws[name] = np.broadcast_to(array, shape)
            found.derived += [name] * (key in derived)
        found.unresolved = max(found.unresolved, simulation.unresolved)
        afresh |= simulation.is_afresh
    found.notes = [*setting.notes, *_notes(setting, found, sorted(held), afresh, counted)]
    return found


def first_count(setting: ForecastSetting, starts: list[float]) -> str:
    """Return a sentence on the times from which the first counts of the groups and columns run."""
    early, late = (
        time_text(float(setting.spec.system.clock(x)), setting.fitted)
        for x in (min(starts), max(starts))
    )
    if early == late:
        return f"The first is since {early}."
    return f"The first begins between {early} and {late}, depending on the column and the group."


def _notes(
    setting: ForecastSetting, found: Outcomes, held: list[str], afresh: bool, counted: set[str]
) -> list[str]:
    spec, notes = setting.spec, []
    if held:
        notes.append(
            f"Where the table has no {listed(held)}, the last value before then stands in."
        )
    if afresh:
        notes.append(
            "The past is not what was fitted, so the random paths start afresh and heed no data."
        )
    if missing := [key for key in spec.observations if key not in counted]:
        notes.append(f"{listed(missing)}: left out, for lack of another column that it reads.")
    if hazards := [key for key in counted if spec.observations[key].kind == "Hazard"]:
        notes.append(
            f"{listed(sorted(hazards))} is 1 once the event has happened, so its mean is the "
            "chance of that, for one who was at risk at the last row before the first time."
        )
    if found.starts:
        firsts = [x[0] for x in found.starts.values()]
        notes.append(f"Each count is since the time before it. {first_count(setting, firsts)}")
    if shared := [x for x in spec.observations if x in spec.system.places or x in spec.definitions]:
        notes.append(
            f'{shared[0]} is the observed column, and "{shared[0]} (model)" is the model\'s own.'
        )
    return notes
