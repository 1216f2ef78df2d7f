"""A reaction network as SBML means it, before any choice of states."""

from dataclasses import dataclass, field

from bayesbundle.expressions.graph import Expr, name

TIME = name("the time")
# The model file or the results give these another meaning.
_RESERVED = ("time", "chain", "draw", "and", "or", "not", "when")


def own_name(identifier: str) -> str:
    """The identifier itself, unless that is reserved. No two get the same."""
    return identifier + "_" * (identifier.rstrip("_") in _RESERVED)


@dataclass(frozen=True, eq=False)
class NetworkEvent:
    """Among events of one moment, a `persistent` one fires even if another has undone its
    trigger, and an `early` one computes its values before any has fired."""

    trigger: Expr
    assignments: dict[str, Expr]
    at_start: bool = True
    persistent: bool = False
    early: bool = False


@dataclass(eq=False)
class ReactionNetwork:
    """Each symbol stands for what it does in SBML's math. A symbol with no value in `initial` or
    `assigned` is left for a prior or a column to give."""

    # Every name in use, in the file's order.
    names: dict[str, None] = field(default_factory=dict)
    # Its value at the start, from the others' values at the start.
    initial: dict[str, Expr] = field(default_factory=dict)
    # Its value at all times.
    assigned: dict[str, Expr] = field(default_factory=dict)
    # Its derivative, by a rule.
    rates: dict[str, Expr] = field(default_factory=dict)
    # The derivative of a species' amount, by reactions.
    flows: dict[str, Expr] = field(default_factory=dict)
    species: set[str] = field(default_factory=set)
    # The compartment of each species that is a concentration.
    rooms: dict[str, str] = field(default_factory=dict)
    events: dict[str, NetworkEvent] = field(default_factory=dict)

    def new_name(self, wish: str) -> str:
        key = own_name(wish)
        while key in self.names:
            key += "_"
        self.names[key] = None
        return key

    @property
    def changed(self) -> set[str]:
        """The symbols that a rate, a reaction or an event changes."""
        targets = (key for event in self.events.values() for key in event.assignments)
        return {*self.rates, *self.flows, *targets}
