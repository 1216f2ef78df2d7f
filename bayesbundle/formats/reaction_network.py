"""A reaction network as SBML means it, before any choice of states."""

from dataclasses import dataclass, field

from bayesbundle.expressions.dependencies import followers
from bayesbundle.expressions.graph import Expr, name, walk

TIME = name("the time")
# The model file or the results give these another meaning.
_RESERVED = ("time", "chain", "draw", "and", "or", "not", "when")


def own_name(identifier: str) -> str:
    """Return the identifier, with an underscore if it is reserved. No two get the same name."""
    return identifier + "_" * (identifier.rstrip("_") in _RESERVED)


@dataclass(frozen=True, eq=False)
class NetworkEvent:
    """An event as SBML means it. Among events of one moment, a `persistent` one fires even if
    another has undone its trigger, and an `early` one computes its values before any has fired."""

    trigger: Expr
    assignments: dict[str, Expr]
    at_start: bool = True
    persistent: bool = False
    early: bool = False
    # It acts this long after its trigger. Of those that are due, the highest priority acts first.
    delay: Expr | None = None
    priority: Expr | None = None


@dataclass(eq=False)
class ReactionNetwork:
    """A model whose symbols mean what they do in SBML's math. A symbol with no value in `initial`
    or `assigned` is left for a prior or a column to give."""

    # Every name in use, in the file's order.
    names: dict[str, None] = field(default_factory=dict)
    # The name of each id that other files may use. A local parameter's id is `reaction.parameter`.
    identifiers: dict[str, str] = field(default_factory=dict)
    # The names that other files bring, and that no generated name may take.
    reserved: frozenset[str] = frozenset()
    # Each symbol's value at the start, from the others' values at the start.
    initial: dict[str, Expr] = field(default_factory=dict)
    # The symbols whose value at all times is a formula.
    assigned: dict[str, Expr] = field(default_factory=dict)
    # The symbols whose derivative a rule gives.
    rates: dict[str, Expr] = field(default_factory=dict)
    # The derivative of a species' amount, by reactions.
    flows: dict[str, Expr] = field(default_factory=dict)
    # Each symbol that an algebraic rule determines, with that rule's expression, which is zero.
    algebraic: dict[str, Expr] = field(default_factory=dict)
    species: set[str] = field(default_factory=set)
    # The compartment of each species that is a concentration.
    compartments: dict[str, str] = field(default_factory=dict)
    events: dict[str, NetworkEvent] = field(default_factory=dict)

    def new_name(self, wish: str) -> str:
        """Return a generated name, which is none of the user's."""
        key = own_name(wish)
        while key in self.names or key in self.reserved:
            key += "_"
        self.names[key] = None
        return key

    def user_name(self, identifier: str) -> str:
        """Return a new name for one of the user's ids: its own, unless that is in use."""
        if (key := own_name(identifier)) in self.names:
            return self.new_name(identifier)
        self.names[key] = None
        return key

    @property
    def has_delays(self) -> bool:
        tables = (self.initial, self.assigned, self.rates, self.flows, self.algebraic)
        exprs = [x for table in tables for x in table.values()]
        for event in self.events.values():
            parts = [event.trigger, event.delay, event.priority, *event.assignments.values()]
            exprs += [x for x in parts if x is not None]
        return any(node.op == "delay" for node in walk(exprs))

    @property
    def changing_before(self) -> set[str]:
        """The symbols whose first value is a formula in time. A delay finds that they followed it
        before the start, even if they are constant from then on."""
        needs = {key: x.names for key, x in (self.initial | self.assigned).items()}
        timed = followers([TIME.value], needs) & self.initial.keys()
        return timed - self.assigned.keys() if timed and self.has_delays else set()

    @property
    def changed(self) -> set[str]:
        """The symbols that a rate, a reaction or an event changes, or that have a past."""
        targets = (key for event in self.events.values() for key in event.assignments)
        return {*self.rates, *self.flows, *targets, *self.changing_before}
