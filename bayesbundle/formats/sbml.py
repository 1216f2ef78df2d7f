"""An SBML model, of any level, to a ReactionNetwork."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayesbundle.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    apply,
    fold,
    name,
    names_in,
    number,
    rebuilt,
    substitute,
    where,
)
from bayesbundle.formats.functions import truth
from bayesbundle.formats.reaction_network import TIME, NetworkEvent, ReactionNetwork, own_name
from bayesbundle.formats.sbml_document import open_document
from bayesbundle.formats.sbml_math import MathReader, rate_target
from bayesbundle.runtime.errors import InputError, check_known, place

# In a trigger, two sides are equal within this share of their size, which allows for rounding.
_EQUAL_SHARE = 1e-10
# This much is added, so that equality with zero has a window too.
_EQUAL_LEAST = 1e-14


def read_sbml(
    path: Path,
    raw: bytes,
    doubts: list[str],
    aliases: Mapping[str, str] | None = None,
    reserved: Collection[str] = (),
) -> ReactionNetwork:
    """Read a file's content, and add to `doubts`. `aliases` rename identifiers, and a local
    parameter's is `reaction.parameter`. No generated name is among the `reserved` identifiers."""
    document = open_document(path, raw)
    reader = _SbmlReader(path, document.getModel(), aliases or {}, reserved)
    doubts += reader.doubts
    return reader.network


def _widened(trigger: Expr) -> Expr:
    """Turn each equality into a brief window, which a moving value cannot step over."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "mul" and args[0].op == args[1].op == "ge":
            a, b = args[0].args
            if args[1].args == (b, a):
                width = _EQUAL_SHARE * apply("abs", a if a.op == "number" else b) + _EQUAL_LEAST
                return (a >= b - width) * (a <= b + width)
        return rebuilt(node, args)

    return fold([trigger], visit)[0]


def _behind(expr: Expr, assigned: Mapping[str, Expr]) -> frozenset[str]:
    """Return the names that an expression reads, directly or through assignment rules."""
    found = new = expr.names
    while new:
        new = names_in(assigned[key] for key in new if key in assigned) - found
        found |= new
    return found


class _SbmlReader:
    def __init__(
        self, path: Path, model: Any, aliases: Mapping[str, str], reserved: Collection[str]
    ) -> None:
        self._path, self._model, self._aliases = path, model, aliases
        self.network = ReactionNetwork(reserved=frozenset(map(own_name, reserved)))
        self.doubts: list[str] = []
        self._symbols: dict[str, str] = {}
        self._rates_of: dict[str, str] = {}
        self._algebraic: list[tuple[Any, Expr]] = []
        self._name_symbols()
        self._math = MathReader(model, self._symbols)
        self._read_values()
        self._read_rules()
        self._read_reactions()
        self._match_algebraic_rules()
        for event in model.getListOfEvents():
            with self._at(event):
                self._read_event(event)
        with place(str(path)):
            self._assign_rates()
        self._fill_gaps()

    def _where(self, element: Any) -> str:
        label = f"{element.getElementName()} {element.getId()}".strip()
        return f"{self._path}, line {element.getLine()}, {label}"

    def _at(self, element: Any) -> AbstractContextManager[None]:
        return place(self._where(element))

    def _doubt(self, element: Any, text: str) -> None:
        self.doubts.append(f"{self._where(element)}: {text}")

    @property
    def _references(self) -> list[Any]:
        return [
            reference
            for reaction in self._model.getListOfReactions()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        ]

    def _name_symbols(self) -> None:
        model = self._model
        lists = (model.getListOfCompartments(), model.getListOfSpecies())
        lists += (model.getListOfParameters(), model.getListOfReactions())  # type: ignore[assignment]
        named = [x for x in self._references if x.isSetId() and model.getLevel() > 1]
        for element in (*(x for own in lists for x in own), *named):
            key = own_name(self._aliases.get(element.getId(), element.getId()))
            if key in self.network.names or not key:
                raise InputError(f"{self._where(element)}: its id is not unique. Rename it.")
            self._symbols[element.getId()], self.network.names[key] = key, None
        self.network.identifiers |= self._symbols
        functions = set()
        for element in model.getListOfFunctionDefinitions():
            if element.getId() in functions:
                raise InputError(f"{self._where(element)}: its id is not unique. Rename it.")
            functions.add(element.getId())

    def _symbol(self, identifier: str) -> str:
        check_known(identifier, self._symbols, f"unknown name {identifier!r}.")
        return self._symbols[identifier]

    def _target(self, identifier: str) -> str:
        if self._model.getReaction(identifier) is not None:
            raise InputError(f"{identifier!r} is a reaction. Set its rate in its kinetic law.")
        return self._symbol(identifier)

    def _read(self, tree: Any, local: Mapping[str, str] | None = None) -> Expr:
        expr = self._math.read(tree, local)
        targets = {key: target for key in sorted(expr.names) if (target := rate_target(key))}
        for target in targets.values():
            if target not in self._rates_of:
                self._rates_of[target] = self.network.new_name(f"{target}_rate")
        return substitute([expr], {k: name(self._rates_of[x]) for k, x in targets.items()})[0]

    def _read_values(self) -> None:
        model, network = self._model, self.network
        for compartment in model.getListOfCompartments():
            if compartment.isSetSize() or model.getLevel() == 1:
                network.initial[self._symbols[compartment.getId()]] = number(compartment.getSize())
        for parameter in model.getListOfParameters():
            if parameter.isSetValue():
                network.initial[self._symbols[parameter.getId()]] = number(parameter.getValue())
        for species in model.getListOfSpecies():
            with self._at(species):
                self._read_species(species)
        for reference in self._references:
            if key := self._symbols.get(reference.getId()):
                with self._at(reference):
                    if (value := self._stoichiometry(reference)) is not None:
                        (network.assigned if value.names else network.initial)[key] = value

    def _read_species(self, species: Any) -> None:
        network, key = self.network, self._symbols[species.getId()]
        if (compartment := self._model.getCompartment(species.getCompartment())) is None:
            raise InputError(f"there is no compartment {species.getCompartment()!r}. Add it.")
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        size = name(self._symbols[compartment.getId()])
        is_amount = species.getHasOnlySubstanceUnits() or is_point
        network.species.add(key)
        if not is_amount:
            network.compartments[key] = size.value
        if species.isSetInitialAmount():
            network.initial[key] = number(species.getInitialAmount()) / (ONE if is_amount else size)
        elif species.isSetInitialConcentration():
            value = number(species.getInitialConcentration())
            network.initial[key] = value * size if is_amount else value

    def _stoichiometry(self, reference: Any) -> Expr | None:
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return self._read(reference.getStoichiometryMath().getMath())
        if self._model.getLevel() < 3 or reference.isSetStoichiometry():
            return number(reference.getStoichiometry()) / reference.getDenominator()
        return None

    def _read_rules(self) -> None:
        network, initialised = self.network, set()
        for assignment in self._model.getListOfInitialAssignments():
            with self._at(assignment):
                if (key := self._target(assignment.getSymbol())) in initialised:
                    raise InputError(f"{key!r} has two initial assignments. Keep one.")
                if assignment.isSetMath():
                    network.initial[key] = self._read(assignment.getMath())
                    initialised.add(key)
        for rule in self._model.getListOfRules():
            with self._at(rule):
                if rule.isAlgebraic() and rule.isSetMath():
                    self._algebraic.append((rule, self._read(rule.getMath())))
                elif rule.isSetMath():
                    key = self._target(rule.getVariable())
                    if key in network.rates or key in network.assigned:
                        raise InputError(f"{key!r} has two rules. Keep one.")
                    table = network.rates if rule.isRate() else network.assigned
                    table[key] = self._read(rule.getMath())
        for constraint in self._model.getListOfConstraints():
            self._doubt(constraint, "constraints are not checked.")

    def _read_reactions(self) -> None:
        flows: dict[str, Expr] = defaultdict(lambda: ZERO)
        for reaction in self._model.getListOfReactions():
            with self._at(reaction):
                key = self._symbols[reaction.getId()]
                self.network.assigned[key] = self._law(reaction)
                sides = {"sub": reaction.getListOfReactants(), "add": reaction.getListOfProducts()}
                for op, references in sides.items():
                    for reference in references:
                        if species := self._changed_species(reference):
                            flow = self._factor(reference) * name(key)
                            flows[species] = apply(op, flows[species], flow)
        for species in self._model.getListOfSpecies():
            if (key := self._symbols[species.getId()]) in flows:
                with self._at(species):
                    factor = species.getConversionFactor() or self._model.getConversionFactor()
                    conversion = name(self._symbol(factor)) if factor else ONE
                    self.network.flows[key] = flows[key] * conversion

    def _law(self, reaction: Any) -> Expr:
        if reaction.isSetFast() and reaction.getFast():
            raise InputError(
                'fast reactions are not supported. Set fast="false", and give it large rates.'
            )
        law, local = reaction.getKineticLaw(), {}
        if law is None or not law.isSetMath():
            self._doubt(reaction, "it has no kinetic law, so its rate is taken to be zero.")
            return ZERO
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            if (own := parameter.getId()) in local:
                raise InputError(f"it has two local parameters {own!r}. Keep one.")
            if alias := self._aliases.get(identifier := f"{reaction.getId()}.{own}"):
                local[own] = self.network.user_name(alias)
            else:
                local[own] = self.network.new_name(f"{reaction.getId()}_{own}")
            self.network.identifiers[identifier] = local[own]
            if parameter.isSetValue():
                self.network.initial[local[own]] = number(parameter.getValue())
        return self._read(law.getMath(), local)

    def _changed_species(self, reference: Any) -> str | None:
        species = self._model.getSpecies(reference.getSpecies())
        if species is None:
            raise InputError(f"there is no species {reference.getSpecies()!r}. Add it.")
        key = self._symbols[species.getId()]
        if species.getBoundaryCondition():
            return None
        if species.getConstant() or key in self.network.rates or key in self.network.assigned:
            raise InputError(
                f"it changes {key!r}, which is constant or has a rule. "
                'Give that species boundaryCondition="true".'
            )
        return key

    def _factor(self, reference: Any) -> Expr:
        if key := self._symbols.get(reference.getId()):
            return name(key)
        if (value := self._stoichiometry(reference)) is None:
            raise InputError(f"the stoichiometry of {reference.getSpecies()!r} is not set. Set it.")
        return value

    def _match_algebraic_rules(self) -> None:
        """Give each algebraic rule a symbol that it reads, and that nothing else determines."""
        model, network = self._model, self.network
        lists = (
            model.getListOfCompartments(),
            model.getListOfSpecies(),
            model.getListOfParameters(),
        )
        elements = [
            x for own in (*lists, self._references) for x in own if x.getId() in self._symbols
        ]
        taken = {*network.assigned, *network.rates, *network.flows}
        varying = [self._symbols[x.getId()] for x in elements if not x.getConstant()]
        set_by_events = {
            self._symbols.get(x.getVariable())
            for event in model.getListOfEvents()
            for x in event.getListOfEventAssignments()
        }
        free = [key for key in varying if key not in taken | set_by_events]
        if not self._algebraic:
            return
        reads = [[key in _behind(x, network.assigned) for key in free] for _, x in self._algebraic]
        holds = sparse.csr_matrix(np.reshape(reads, (len(reads), len(free))).astype(float))
        columns = csgraph.maximum_bipartite_matching(holds, perm_type="column")
        for (rule, expr), column in zip(self._algebraic, columns, strict=True):
            if column < 0:
                raise InputError(
                    f"{self._where(rule)}: this rule determines no variable of its own. Give the "
                    'one that it is for constant="false", and no other rule.'
                )
            network.algebraic[free[column]] = expr
        for (rule, _), row in zip(self._algebraic, reads, strict=True):
            if others := [
                key
                for key, read in zip(free, row, strict=True)
                if read and key not in network.algebraic
            ]:
                raise InputError(
                    f"{self._where(rule)}: this rule could also determine {others[0]!r}. Give each "
                    'variable that it is not for constant="true".'
                )

    def _read_event(self, event: Any) -> None:
        delay, priority = (
            self._read(part.getMath()) if part is not None and part.isSetMath() else None
            for part in (event.getDelay(), event.getPriority())
        )
        trigger, assignments = event.getTrigger(), {}
        for assignment in event.getListOfEventAssignments():
            if (key := self._target(assignment.getVariable())) in self.network.assigned:
                raise InputError(f"it sets {key!r}, which has an assignment rule. Keep one.")
            if key in self.network.algebraic:
                raise InputError(f"it sets {key!r}, which an algebraic rule determines. Keep one.")
            if key in assignments:
                raise InputError(f"it sets {key!r} twice. Keep one.")
            if assignment.isSetMath():
                assignments[key] = self._read(assignment.getMath())
        if trigger is not None and trigger.isSetMath() and assignments:
            self.network.events[self.network.new_name(event.getId() or "event")] = NetworkEvent(
                _widened(truth(self._read(trigger.getMath()))),
                assignments,
                at_start=not trigger.getInitialValue(),
                persistent=trigger.getPersistent(),
                early=event.getUseValuesFromTriggerTime(),
                delay=None if delay is ZERO else delay,
                priority=priority,
            )

    def _assign_rates(self) -> None:
        """Give each rateOf its formula. Before the start, where a delay may look, it is zero."""
        network = self.network
        network.assigned |= {key: self._rate(target) for target, key in self._rates_of.items()}
        if not (self._rates_of and network.has_delays):
            return
        changing = network.changing_before
        for target, key in self._rates_of.items():
            if changing & {target, network.compartments.get(target)}:
                raise InputError(
                    f"the first value of {target!r} is a formula in time, and its rateOf is not "
                    "supported beside a delay. Write the rate out."
                )
            network.assigned[key] = where(TIME < 0, 0, network.assigned[key])

    def _rate(self, key: str) -> Expr:
        network, compartment = self.network, self.network.compartments.get(key)
        if key in network.assigned or key in network.algebraic:
            raise InputError(f"rateOf needs {key!r}, which a rule determines. Write it out.")
        if key in network.rates or compartment is None:
            return network.rates.get(key) or network.flows.get(key, ZERO)
        dilution = name(key) * self._rate(compartment)
        return (network.flows.get(key, ZERO) - dilution) / name(compartment)

    def _fill_gaps(self) -> None:
        network = self.network
        for compartment in self._model.getListOfCompartments():
            key = self._symbols[compartment.getId()]
            if key not in {*network.initial, *network.assigned, *network.algebraic}:
                network.initial[key] = ONE
                if compartment.getSpatialDimensionsAsDouble() != 0:
                    self._doubt(compartment, "it has no size, so that is taken to be 1.")
        for key in network.assigned:
            network.initial.pop(key, None)
