"""Which of a system's inputs can change each of its states."""

from bayesbundle.ode.system import System


def inputs_behind(system: System) -> dict[str, frozenset[str]]:
    """Return each state's inputs: those in its own formulas, and those of the states that these
    read. What events and timings read is taken to reach every state."""
    reads, common = {state: set[str]() for state in system.states}, set[str]()
    for (table, key), expr in system.parts.items():
        is_own = table in ("initial", "equations", "doses") and key in reads
        (reads[key] if is_own else common).update(expr.names)
    found = {}
    for state in system.states:
        seen = common | {state}
        waiting = list(seen)
        while waiting:
            new = reads.get(waiting.pop(), set()) - seen
            seen |= new
            waiting += new
        found[state] = frozenset(seen.intersection(system.inputs))
    return found
