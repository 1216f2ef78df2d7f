"""The log posterior through an emulator, for a model whose groups share all their parameters.

The emulator stands for the least that each cell needs of the solution: a state, or a sum or ratio
of states. Scales, offsets and noise parameters then stay outside it, and are exact.
"""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayesbundle.bundle import emulator_kernel
from bayesbundle.bundle.emulator import Emulator
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.expressions.arrays import by_name, evaluate_stacked
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import ZERO, Expr, name, names_in, replace, total, walk
from bayesbundle.likelihood.coordinates import Coordinates, free, mappings
from bayesbundle.likelihood.density_kernel import COORDINATE_COST
from bayesbundle.likelihood.emulation_kernel import Emulation, log_density
from bayesbundle.likelihood.interface import EmulatedTarget, Readout
from bayesbundle.likelihood.layout import Cells, layout_of
from bayesbundle.likelihood.routines import likelihood_routine
from bayesbundle.native.kernels import scratch
from bayesbundle.runtime.types import Array

if TYPE_CHECKING:
    from bayesbundle.likelihood.density import Density

_GUARDS = ("where", "min", "max")


def _bottlenecks(exprs: list[Expr], states: frozenset[str]) -> list[Expr]:
    """The smallest part through which alone `exprs` depend on the states, or else one for each.
    It lies under no guard, such as a `where`, since there it need not be finite."""
    states, exprs = names_in(exprs) & states, [x for x in exprs if x.names & states]
    for node in walk(exprs):
        rest = replace(exprs, {node: name("the part")}) if states <= node.names else exprs
        guarded = node.args and any(x.op in _GUARDS and "the part" in x.names for x in walk(rest))
        if states.isdisjoint(names_in(rest)) and not guarded:
            return [node]
    return list(dict.fromkeys(node for x in exprs for node in _bottlenecks([x], states)))


@dataclass(frozen=True, eq=False)
class _Reading:
    """What some cells read: `quantities`, which their formulas know by the `names`."""

    cells: Cells
    names: tuple[str, ...]
    quantities: list[Expr]
    log_likelihood: Expr
    precisions: list[Expr]

    @classmethod
    def of(cls, cells: Cells) -> "_Reading":
        series, noise = cells.series, cells.series.distribution
        arguments = [*noise.args, noise.low or ZERO, noise.high or ZERO]
        quantities = _bottlenecks(arguments, frozenset(cells.seen))
        names = tuple(f"quantity {i}" for i in range(len(quantities)))
        # Swapped before the formulas are built, which would simplify some quantities away.
        swapped = noise.replaced(dict(zip(quantities, map(name, names), strict=True)))
        series = dataclasses.replace(series, distribution=swapped)
        slopes = [(gradient([x], names), w) for x, w in series.information_of(cells.limit)]
        precisions = [total(s[i] * s[i] * w for s, w in slopes) for i in range(len(names))]
        return cls(cells, names, quantities, series.log_likelihood_of(cells.limit), precisions)


class CellReadout(Readout):
    """The quantities of all cells, end to end."""

    def __init__(self, dataset: Dataset) -> None:
        spec, layout = dataset.spec, layout_of(dataset)
        self._readings = [_Reading.of(cells) for cells in layout.parts]
        codes = [likelihood_routine(spec, r.log_likelihood, r.names) for r in self._readings]
        pairs = list(zip(self._readings, codes, strict=True))
        self.blocks = [layout.block(r.cells, code, len(r.names)) for r, code in pairs]
        self.cost = sum(len(r.cells.group) * code.cost for r, code in pairs)
        self.size = sum(len(r.cells.group) * len(r.names) for r in self._readings)
        used = names_in(x for r in self._readings for x in r.quantities) | set(spec.system.inputs)
        needed = names_in(x.value for key, x in mappings(spec, False, False).items() if key in used)
        self.inputs = np.flatnonzero([free(key) in needed for key in spec.shared])

    def _each(
        self, coordinates: Coordinates, points: Array
    ) -> Iterator[tuple[_Reading, dict[str, Array]]]:
        values = coordinates.values(points)
        return ((r, {**values, **r.cells.data}) for r in self._readings)

    def quantities(self, density: "Density", points: Array, entries: Array) -> Array:
        parts = [
            evaluate_stacked(
                r.quantities, known | by_name(r.cells.seen, entries[:, r.cells.entries])
            )
            for r, known in self._each(density.coordinates, points)
        ]
        return np.hstack([part.reshape(len(part), part.shape[1] * part.shape[2]) for part in parts])

    def precisions(self, density: "Density", points: Array, quantities: Array) -> Array:
        parts, first = [], 0
        for r, known in self._each(density.coordinates, points):
            shape = (len(points), len(r.cells.group), len(r.names))
            own = quantities[:, first : (first := first + shape[1] * shape[2])].reshape(shape)
            stacked = evaluate_stacked(r.precisions, known | by_name(r.names, own))
            parts.append(stacked.reshape(len(points), shape[1] * shape[2]))
        return np.hstack(parts)

    def target(self, density: "Density", emulator: Emulator) -> "Emulated":
        return Emulated(density, emulator)


readout_of = functools.lru_cache(maxsize=16)(CellReadout)


@dataclass(frozen=True, eq=False)
class Emulated(EmulatedTarget):
    density: "Density"

    function = log_density

    def context(self) -> Emulation:
        readout, context = readout_of(self.density.dataset), self.density.prior_context()
        groups, context.n_groups = context.n_groups, 1
        return Emulation(
            context=context,
            forward=emulator_kernel.forward,
            backward=emulator_kernel.backward,
            emulator=self.emulator.compiled(),
            n_inputs=len(readout.inputs),
            inputs=readout.inputs,
            n_groups=groups,
            n_blocks=len(readout.blocks),
            blocks=readout.blocks,
            cost=self.emulator.cost + readout.cost + COORDINATE_COST * self.dimension,
            x=scratch(len(readout.inputs)),
            quantities=scratch(readout.size),
            quantities_bar=scratch(readout.size),
        )
