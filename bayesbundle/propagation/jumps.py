"""Where results jump. Definitions are taken apart there, so that only smooth parts are learned."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bayesbundle.expressions.graph import Expr, apply, fold, hoist, rebuilt, walk
from bayesbundle.ode.switches import JUMPS
from bayesbundle.ode.system import System

_COMPARISONS = ("gt", "ge")


class Split(NamedTuple):
    """Some definitions as `wholes` in the names of their smooth `parts`. Each of the `gaps` is zero
    where one of them jumps."""

    wholes: list[Expr]
    parts: dict[str, Expr]
    gaps: list[Expr]


def split_at_jumps(definitions: Sequence[Expr]) -> Split:
    def against_zero(node: Expr, args: list[Expr]) -> Expr:
        return (
            apply(node.op, args[0] - args[1], 0) if node.op in _COMPARISONS else rebuilt(node, args)
        )

    exprs, jumping = fold(definitions, against_zero), set[Expr]()
    for node in walk(exprs):
        if node.op in JUMPS or not jumping.isdisjoint(node.args):
            jumping.add(node)
    wholes, parts = hoist(exprs, lambda node: node.op != "number" and node not in jumping)
    gaps = [node.args[0] for node in walk(wholes) if node.op in _COMPARISONS]
    rounded = (node.args[0] for node in walk(wholes) if node.op == "floor")
    return Split(wholes, parts, gaps + [apply("sin", x * math.pi) for x in rounded])


def jumps_with_inputs(system: System) -> bool:
    """Return whether a solution may jump as an input changes. A network would smooth a rare jump
    away, and no spot check would see that. A switch on a state or on the time only bends it."""
    varying, moving = {*system.inputs, *system.states}, {system.time, *system.states}
    if any(not varying.isdisjoint(event.condition.names) for event in system.event_list):
        return True
    nodes = (x for x in walk(system.parts.values()) if x.op in JUMPS)
    return any(moving.isdisjoint(x.names) and not varying.isdisjoint(x.names) for x in nodes)
