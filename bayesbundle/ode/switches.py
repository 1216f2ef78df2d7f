"""The places where a system's equations jump, and the same equations with those held still."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from bayesbundle.expressions.derivatives import tangents
from bayesbundle.expressions.graph import (
    ONE,
    Expr,
    apply,
    chain,
    dependents,
    fold,
    minimum,
    name,
    rebuilt,
    walk,
    where,
)
from bayesbundle.expressions.intervals import Interval, enclose

JUMPS = ("gt", "ge", "floor")
# A sliding switch leaves its layer only by this much, since it enters at the very edge.
_HYSTERESIS = 1e-5


def level(k: int) -> str:
    return f"switch {k} level"


def gain(k: int) -> str:
    return f"switch {k} gain"


def centre(k: int) -> str:
    return f"switch {k} centre"


def speed(state: str) -> str:
    return f"{state} speed"


def with_corners(exprs: Sequence[Expr], kinks: Collection[Expr]) -> list[Expr]:
    """Those min, max and abs that are among `kinks` become where(), so that they are found too."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node in kinks and node.op in ("min", "max"):
            return where(args[0] < args[1], *(args if node.op == "min" else args[::-1]))
        if node in kinks and node.op == "abs":
            return where(args[0] < 0, -args[0], args[0])
        return rebuilt(node, args)

    return fold(exprs, visit)


@dataclass(frozen=True, eq=False)
class Switch:
    """`side` decides its level, and `margin` is positive while the present one holds."""

    side: Expr
    reading: Expr
    margin: Expr


class Switching:
    """The `nodes` of `exprs` that jump: first `n_timed` that depend on the time alone. Each comes
    after those that it depends on."""

    def __init__(self, exprs: Sequence[Expr], time: str, states: Sequence[str]) -> None:
        by_state = dependents(exprs, states)
        moving = by_state | dependents(exprs, [time])
        found = [node for node in walk(exprs) if node.op in JUMPS and node in moving]
        self.nodes = sorted(found, key=by_state.__contains__)
        self.n_timed = sum(node not in by_state for node in found)
        self._index = {node: k for k, node in enumerate(self.nodes)}

    def may_slide(self, k: int) -> bool:
        return k >= self.n_timed and self.nodes[k].op != "floor"

    def frozen(self, exprs: Sequence[Expr], sliding: bool = False) -> list[Expr]:
        """With each switch at its level. With `sliding`, that may lie between 0 and 1."""
        mixed: set[Expr] = set()

        def visit(node: Expr, args: list[Expr]) -> Expr:
            k = self._index.get(node)
            if k is not None and sliding and self.may_slide(k):
                mixed.add(node)
                return _share(k, args[0] - args[1])
            if k is not None:
                return name(level(k))
            if node.op == "where" and node.args[0] in mixed:
                return chain(args[0], args[1]) + chain(1 - args[0], args[2])
            if node.op in ("mul", "sub") and not mixed.isdisjoint(node.args):
                mixed.add(node)
            return rebuilt(node, args)

        return fold(exprs, visit)

    def switches(self) -> list[Switch]:
        found, own = [], self.frozen([arg for node in self.nodes for arg in node.args], True)
        args = iter(own)
        for k, node in enumerate(self.nodes):
            now, parts = name(level(k)), [next(args) for _ in node.args]
            reading = apply(node.op, *parts)
            if node.op == "floor":
                found.append(Switch(parts[0], reading, minimum(parts[0] - now, now + 1 - parts[0])))
                continue
            side = parts[0] - parts[1]
            margin = (2 * now - 1) * side
            if self.may_slide(k):
                above, below = _share(k, side) + _HYSTERESIS, 1 + _HYSTERESIS - _share(k, side)
                slides = name(gain(k)) > 0
                reading = where(slides, 0.5 * ((above >= 0) + (below < 0)), reading)
                margin = where(slides, minimum(above, below), margin)
            found.append(Switch(side, reading, margin))
        return found


def _share(k: int, side: Expr) -> Expr:
    # Not a plain product, for a side that overflows while the gain is zero.
    return name(level(k)) + apply("chain", name(gain(k)), side - name(centre(k)))


def slopes_in_time(exprs: Sequence[Expr], time: str, states: Sequence[str]) -> list[Expr]:
    """Along the solution."""
    return tangents(exprs, {time: ONE} | {state: name(speed(state)) for state in states})


def all_plain(
    switches: Mapping[int, Switch], time: str, states: Sequence[str], box: Mapping[str, Interval]
) -> Expr:
    """One if, over the box, each keeps its level or has a monotone side. Then the box's far end
    shows whether any has flipped."""
    readings = enclose([switch.reading for switch in switches.values()], box)
    slopes = enclose(slopes_in_time([x.side for x in switches.values()], time, states), box)
    doubts = (
        (1 - (reading.low >= name(level(k))) * (reading.high <= name(level(k))))
        * (1 - (slope.low >= 0))
        * (1 - (slope.high <= 0))
        for k, reading, slope in zip(switches, readings, slopes, strict=True)
    )
    return math.prod((1 - doubt for doubt in doubts), start=ONE)
