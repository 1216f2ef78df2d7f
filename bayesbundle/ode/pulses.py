"""The smooth parts of the rates that could be brief, and the test of whether a step sees them.

Error control misses a pulse that falls between its stages. So a step must *resolve* each such
part: nowhere in it may the part's slope be more than a few times its range over the step. A part
whose whole range could not move any state by its tolerance is excused.
"""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence, Set

from bayesbundle.expressions.derivatives import sparse_jacobian
from bayesbundle.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    chain,
    dependents,
    fold,
    maximum,
    name,
    number,
    rebuilt,
    walk,
)
from bayesbundle.expressions.intervals import Interval, enclose
from bayesbundle.expressions.overflow import is_bounded_exponential
from bayesbundle.ode.switches import slopes_in_time

_STEEPEST = 3.0
# A part that varies by this share of its size has levelled off, and needs no closer look.
_LEVEL = 1e-9
# Intervals widen with each repeated use of a name, so a part with more terms than this, such as the
# root of an implicit equation, has no useful bounds. Its own parts are bounded instead.
_LARGEST = 1000
_TRANSPARENT = ("add", "sub", "neg", "mul", "chain", "where")
_MONOTONE = (
    "add",
    "sub",
    "neg",
    "mul",
    "div",
    "exp",
    "expm1",
    "log",
    "sqrt",
    "tanh",
    "erf",
    "atan",
)
# These level off, so that two of them make a window.
_EDGES = ("min", "max", "abs", "tanh", "erf", "atan")


def weight(state: str) -> str:
    """The name of the reciprocal of a state's tolerance."""
    return f"{state} weight"


def _outermost(rates: Sequence[Expr], moving: set[Expr]) -> list[Expr]:
    """The largest moving parts that are no sum or product."""
    found, seen, stack = [], set[Expr](), list(rates)
    while stack:
        if (node := stack.pop()) in moving and node.args and node not in seen:
            seen.add(node)
            scales = node.op == "div" and node.args[1] not in moving
            if node.op in _TRANSPARENT or scales or node.size > _LARGEST:
                stack += node.args
            else:
                found.append(node)
    return found


def _is_fold(node: Expr, states: Set[str]) -> bool:
    """Whether it can turn round at a value of a state other than zero."""
    if node.op == "pow":
        power = node.args[1]
        return power.op == "number" and power.value % 2 == 0 and node.args[0].op != "name"
    if node.op == "mul":
        return not (node.args[0].names & states).isdisjoint(node.args[1].names)
    return node.op in ("abs", "min", "max", "sin", "cos", "cosh")


def _is_edge(node: Expr, by_state: set[Expr]) -> bool:
    logistic = node.op == "div" and any(x.op == "exp" and x in by_state for x in walk(node.args))
    return node.op in _EDGES or logistic


def _is_one_transition(rates: Sequence[Expr], parts: list[Expr], by_time: set[Expr]) -> bool:
    """Whether the time enters through one monotone part alone, in which the rates are linear.
    Its two ends differ, so error control cannot miss it."""
    if len(timed := [part for part in parts if part in by_time]) != 1:
        return False
    inside = by_time.intersection(walk(timed))
    below = inside - {*timed}
    for node in by_time:
        moving = [arg for arg in node.args if arg in by_time]
        if node in inside:
            grows = node.op == "pow" and node.args[0] not in by_time
            if node.args and (len(moving) > 1 or not (node.op in _MONOTONE or grows)):
                return False
        elif below.intersection(moving) or (node.op == "mul" and len(moving) > 1):
            return False
    return below.isdisjoint(rates)


def _brief_parts(rates: Sequence[Expr], time: str, states: Sequence[str]) -> list[Expr]:
    """Nonlinear functions of the time. Error control follows the states, so of their functions
    only those that can make a window: a pair of edges, or one around a fold."""
    by_time, by_state, own = dependents(rates, [time]), dependents(rates, states), set(states)
    parts = _outermost(rates, by_time | by_state)
    if _is_one_transition(rates, parts, by_time):
        by_time &= by_state
    inner = [arg for part in parts for arg in part.args]
    has_fold = fold(inner, lambda x, args: x in by_state and (any(args) or _is_fold(x, own)))
    folded = set(itertools.compress(inner, has_fold))
    edges = {part for part in parts if _is_edge(part, by_state)}
    counts = Counter(key for part in edges for key in part.names & own)

    nodes = walk(rates)
    edged = set(itertools.compress(nodes, fold(nodes, lambda x, args: x in edges or any(args))))
    multiplied = set(walk(x for x in edged if x.op == "mul" and edged.issuperset(x.args)))

    def is_brief(part: Expr) -> bool:
        if part in edges and (part in multiplied or any(counts[key] > 1 for key in part.names)):
            return True
        # Such as the distance in a law of gravity, which the states cannot pass unawares.
        rational = part.op in ("div", "pow", "sqrt") and len(part.names & own) > 1
        return part in by_time or not (rational or folded.isdisjoint(part.args))

    return list(filter(is_brief, parts))


def _as_products(rates: Sequence[Expr]) -> list[Expr]:
    return fold(
        rates, lambda x, args: args[0] * (1 / args[1]) if x.op == "div" else rebuilt(x, args)
    )


def sharp_parts(exprs: Sequence[Expr], time: str, states: Sequence[str]) -> set[Expr]:
    """Where corners must be found: in all that depends on the time alone, and in what could be
    brief. A lone corner in a state is left to error control, which sees it."""
    timed = dependents(exprs, [time]) - dependents(exprs, states)
    brief = dependents(_brief_parts(exprs, time, states), states)
    # Those that keep an exponential from overflowing cancel.
    return timed | (brief - {x.args[0] for x in brief if is_bounded_exponential(x)})


def resolution_tests(
    rates: Sequence[Expr], time: str, states: Sequence[str], box: Mapping[str, Interval]
) -> tuple[Expr, Expr] | None:
    """Whether the box resolves every part; and whether it resolves all that matter."""
    rates = _as_products(rates)
    if not (parts := _brief_parts(rates, time, states)):
        return None
    length = box[time].high - box[time].low
    # Nothing is excused in a rate that is too large to bound.
    huge = [rate for rate in rates if rate.size > _LARGEST**2]
    rows, _ = sparse_jacobian([ZERO if rate in huge else rate for rate in rates], parts)
    bounds = iter(enclose([slope for row in rows for slope in row.values()], box))
    effects = dict.fromkeys(parts, ZERO) | dict.fromkeys(walk(huge), number(math.inf))
    for state, row in zip(states, rows, strict=True):
        for part in row:
            effects[part] += next(bounds).size * name(weight(state))
    resolved = harmless = ONE
    slopes = enclose(slopes_in_time(parts, time, states), box)
    for part, values, slope in zip(parts, enclose(parts, box), slopes, strict=True):
        reach = values.high - values.low
        seen = (slope.size * length <= _STEEPEST * reach) * (reach < math.inf)
        resolved *= maximum(seen, reach < _LEVEL * values.size)
        harmless *= maximum(seen, chain(effects[part], reach) * length <= 1)
    return resolved, harmless
