"""An event table's resets and emptied compartments, written as doses that set a state."""

from collections.abc import Sequence

import numpy as np

from bayesbundle.data.table import Table
from bayesbundle.data.timeline import ROW, Timeline
from bayesbundle.dataset.dose_entries import DoseEntries, Doses
from bayesbundle.dataset.event_compartments import Switched
from bayesbundle.dataset.event_doses import Spans
from bayesbundle.expressions.graph import ZERO, Expr, name, substitute
from bayesbundle.expressions.names import is_hidden
from bayesbundle.expressions.parse import parse, resolve
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array


def _set_state(entries: DoseEntries, state: str, value: Expr, chosen: Array) -> None:
    formulas = {"factor": value - name(state)}
    entries.add(Doses(state, chosen, {}, {"amount": chosen * 1.0}, formulas))


def add_resets(entries: DoseEntries) -> None:
    """Add each reset as a dose that takes every state back to its initial value."""
    spec, resets = entries.spec, entries.line.resets
    if not resets.any():
        return
    if spec.system.steady_start is not None:
        raise InputError(
            f"{spec.source}: [steady_start] cannot follow a reset, or a subject's late first "
            "row. Write the steady state into [initial], or give [time] start."
        )
    if spec.system.delays or any(map(is_hidden, spec.system.states)):
        raise InputError(
            f"{spec.source}: a delay or a hazard cannot follow a reset, or a subject's late first "
            "row. Give [time] start, and make each experiment a subject of its own."
        )
    if spec.quantities.needs_solver:
        raise InputError(
            f"{spec.source}: [derived] cannot follow a trajectory through a reset, or from a "
            "subject's late first row. Count each subject's time from its own first row."
        )
    for state, value in (x for x in spec.table("initial").items() if x[0] in spec.system.equations):
        (initial,) = substitute([resolve(parse(value), spec.system.known)], {spec.time: spec.start})
        _set_state(entries, state, initial, resets)


def add_emptyings(
    entries: DoseEntries, table: Table, switched: Sequence[Switched], spans: Sequence[Spans]
) -> None:
    """Add each row that turns a compartment off as a dose that empties it. `spans` are those of
    the table's doses."""
    line = entries.line
    for own in switched:
        emptied = own.emptied[line.rows] & (line.kinds == ROW) & ~line.resets
        for doses in (x for x in spans if x.state == own.state):
            _refuse_doses_while_off(table, line, doses, emptied, own.is_on is not None)
        _set_state(entries, own.state, ZERO, emptied)


def _refuse_doses_while_off(
    table: Table, line: Timeline, doses: Spans, emptied: Array, stays_off: bool
) -> None:
    """Refuse a dose that may be running when its compartment is turned off, or that would have to
    turn it on between rows."""
    for i in np.flatnonzero(emptied).tolist():
        earlier = (line.subjects == line.subjects[i]) & (line.periods == line.periods[i])
        earlier &= np.arange(len(earlier)) < i
        is_running = (doses.ends > doses.begins) & (doses.ends > line.times[i])
        is_pending = stays_off & (np.isinf(doses.ends) | (doses.begins > line.times[i]))
        if np.any(earlier & doses.chosen & (is_running | is_pending)):
            raise InputError(
                f"{table.where(line.rows[i], 'CMT')}: an earlier dose may still be entering "
                f"{doses.state} after it is turned off, which is not supported. Write that dose "
                "as it was really given."
            )
