"""Which names need which others, and the order that follows from that."""

from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter

from bayesbundle.expressions.names import visible
from bayesbundle.runtime.errors import InputError


def followers(keys: Collection[str], needs: Mapping[str, frozenset[str]]) -> set[str]:
    """Return these names, and every one that needs them, directly or not."""
    users: dict[str, list[str]] = {}
    for key, used in needs.items():
        for other in used:
            users.setdefault(other, []).append(key)
    found, waiting = set(keys), list(keys)
    while waiting:
        new = [key for key in users.get(waiting.pop(), ()) if key not in found]
        found.update(new)
        waiting += new
    return found


def _typed_circle(circle: list[str]) -> list[str]:
    """Return a closed circle of names without the hidden ones, if it has others."""
    typed = visible(circle[1:])
    return [typed[-1], *typed] if typed else circle


def dependency_order(needs: Mapping[str, frozenset[str]]) -> list[str]:
    """Return the keys, each after those that it needs."""
    graph = {key: sorted(needed & needs.keys()) for key, needed in needs.items()}
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        circle = " -> ".join(_typed_circle(error.args[1][::-1]))
        raise InputError(f"these depend on each other in a circle: {circle}. Break it.") from None
