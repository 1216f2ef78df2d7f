"""The smooth parts of the rates that could be brief, and the test of whether a step sees them.

Error control misses a pulse that falls between its stages. So a step must *resolve* each such
part: nowhere in it may the part's slope be more than a few times its range over the step. A part
whose whole range could not move any state by its tolerance is excused.
"""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence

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
    rebuilt,
    walk,
)
from bayesbundle.expressions.intervals import Interval, enclose
from bayesbundle.ode.switches import slopes_in_time

_STEEPEST = 3.0
_TRANSPARENT = ("add", "sub", "neg", "mul", "chain", "where")
# These level off, so that two of them make a window.
_EDGES = ("min", "max", "abs", "tanh", "erf", "atan")


def weight(state: str) -> str:
    """The name of the reciprocal of a state's tolerance."""
    return f"{state} weight"


def _outermost(rates: Sequence[Expr], moving: set[Expr]) -> list[Expr]:
    """The largest moving parts that are no sum or product. A ratio counts by its reciprocal."""
    found, seen, stack = [], set[Expr](), list(rates)
    while stack:
        if (node := stack.pop()) in moving and node.args and node not in seen:
            seen.add(node)
            if node.op in _TRANSPARENT:
                stack += node.args
            else:
                found.append(node)
    return found


def _is_fold(node: Expr) -> bool:
    """Whether it can turn round at a value of a state other than zero."""
    square = node.op == "pow" and node.args[1].op == "number" and node.args[1].value % 2 == 0
    if square or (node.op == "mul" and node.args[0] is node.args[1]):
        return node.args[0].op != "name"
    return node.op in ("abs", "min", "max", "sin", "cos", "cosh")


def _is_edge(node: Expr, by_state: set[Expr]) -> bool:
    logistic = node.op == "div" and any(x.op == "exp" and x in by_state for x in walk(node.args))
    return node.op in _EDGES or logistic


def _brief_parts(rates: Sequence[Expr], time: str, states: Sequence[str]) -> list[Expr]:
    """Any nonlinear function of the time. Error control follows the states, so of their functions
    only those that can make a window: a pair of edges, or one around a fold."""
    by_time, by_state, own = dependents(rates, [time]), dependents(rates, states), set(states)
    parts = _outermost(rates, by_time | by_state)
    inner = [arg for part in parts for arg in part.args]
    has_fold = fold(inner, lambda x, args: x in by_state and (any(args) or _is_fold(x)))
    folded = set(itertools.compress(inner, has_fold))
    edges = {part for part in parts if _is_edge(part, by_state)}
    counts = Counter(key for part in edges for key in part.names & own)

    def is_brief(part: Expr) -> bool:
        if part in edges and any(counts[key] > 1 for key in part.names):
            return True
        # Such as the distance in a law of gravity, which the states cannot pass unawares.
        rational = part.op in ("div", "pow", "sqrt") and len(part.names & own) > 1
        return part in by_time or not (rational or folded.isdisjoint(part.args))

    return list(filter(is_brief, parts))


def resolution_tests(
    rates: Sequence[Expr], time: str, states: Sequence[str], box: Mapping[str, Interval]
) -> tuple[Expr, Expr] | None:
    """Whether the box resolves every part; and whether it resolves all that matter."""

    def as_product(node: Expr, args: list[Expr]) -> Expr:
        return args[0] * (1 / args[1]) if node.op == "div" else rebuilt(node, args)

    rates = fold(rates, as_product)
    if not (parts := _brief_parts(rates, time, states)):
        return None
    length = box[time].high - box[time].low
    rows, _ = sparse_jacobian(rates, parts)
    bounds = iter(enclose([slope for row in rows for slope in row.values()], box))
    effects = dict.fromkeys(parts, ZERO)
    for state, row in zip(states, rows, strict=True):
        for part in row:
            effects[part] += next(bounds).size * name(weight(state))
    resolved = harmless = ONE
    slopes = enclose(slopes_in_time(parts, time, states), box)
    for part, values, slope in zip(parts, enclose(parts, box), slopes, strict=True):
        reach = values.high - values.low
        seen = (slope.size * length <= _STEEPEST * reach) * (reach < math.inf)
        resolved *= seen
        harmless *= maximum(seen, chain(effects[part], reach) * length <= 1)
    return resolved, harmless
