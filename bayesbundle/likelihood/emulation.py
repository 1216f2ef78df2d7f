"""The log posterior through an emulator, for a model whose groups share all their parameters.

The emulator predicts the least that each cell needs of the solution: a state, or a sum or ratio of
states. Scales, offsets and noise parameters then stay outside it, and are exact.

Where the columns each depend on few of many parameters, as the target genes of one pathway do, they
are split into parts with an emulator each. A network with few inputs needs far fewer examples.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesbundle.bundle.emulator import Emulator
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.expressions.arrays import by_name, evaluate_stacked
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import ZERO, Expr, name, names_in, replace, total, walk
from bayesbundle.likelihood.density_kernel import COORDINATE_COST
from bayesbundle.likelihood.dependence import coordinates_behind, coordinates_read
from bayesbundle.likelihood.emulation_kernel import EmulatedPart, Emulation, log_density
from bayesbundle.likelihood.interface import LogDensity, Readout, ReadoutPart
from bayesbundle.likelihood.layout import Cells, layout_of
from bayesbundle.native.kernels import buffers
from bayesbundle.runtime.types import Array

# These operations may discard an argument, which therefore need not be finite.
_GUARDS = ("where", "min", "max")
# One network learns a function of this many inputs about as easily as one of fewer.
_FEW_INPUTS = 16
# Each part has to be trained, so with more than this many the split does not pay.
_MOST_PARTS = 24


def _bottlenecks(exprs: list[Expr], states: frozenset[str]) -> list[Expr]:
    """Return the smallest subexpression through which alone `exprs` depend on the states, or else
    one for each of them. It lies under no guard, such as a `where`, since there it need not be
    finite."""
    states, exprs = names_in(exprs) & states, [x for x in exprs if x.names & states]
    for node in walk(exprs):
        rest = replace(exprs, {node: name("the part")}) if states <= node.names else exprs
        guarded = node.args and any(x.op in _GUARDS and "the part" in x.names for x in walk(rest))
        if states.isdisjoint(names_in(rest)) and not guarded:
            return [node]
    return list(dict.fromkeys(node for x in exprs for node in _bottlenecks([x], states)))


@dataclass(frozen=True, eq=False)
class _Reading:
    """The `quantities` that some `cells` read from the solution. `emulated` are the same cells
    with a name in place of each quantity, and `precisions` are in terms of those names."""

    cells: Cells
    quantities: list[Expr]
    emulated: Cells
    precisions: list[Expr]

    @classmethod
    def of(cls, cells: Cells) -> "_Reading":
        series, noise = cells.series, cells.series.distribution
        arguments = [*noise.args, noise.low or ZERO, noise.high or ZERO]
        quantities = _bottlenecks(arguments, frozenset(cells.seen))
        names = tuple(f"quantity {i}" for i in range(len(quantities)))
        # The names go in before the formulas are built, which would simplify some quantities away.
        swapped = noise.replaced(dict(zip(quantities, map(name, names), strict=True)))
        series = dataclasses.replace(series, distribution=swapped)
        slopes = [(gradient([x], names), w) for x, w in series.information_of(cells.limit)]
        precisions = [total(s[i] * s[i] * w for s, w in slopes) for i in range(len(names))]
        emulated = dataclasses.replace(cells, series=series, seen=names)
        return cls(cells, quantities, emulated, precisions)

    @property
    def size(self) -> int:
        return len(self.cells.group) * len(self.quantities)


def _split(needs: Sequence[frozenset[int]]) -> list[frozenset[int]]:
    """Return the inputs of some parts, such that each set in `needs` lies within one of them. There
    is one part with all the inputs, unless each can do with under half."""
    whole, most = frozenset[int]().union(*needs), max(_FEW_INPUTS, *map(len, needs))
    parts = list[frozenset[int]]()
    for need in sorted(needs, key=len, reverse=True):
        best = min(range(len(parts)), key=lambda k: len(parts[k] | need), default=None)
        if best is not None and len(parts[best] | need) <= most:
            parts[best] |= need
        else:
            parts.append(need)
    return parts if len(whole) > 2 * most and len(parts) <= _MOST_PARTS else [whole]


class CellReadout(Readout):
    """The quantities that all cells of a data set read, end to end."""

    function = log_density

    def __init__(self, dataset: Dataset) -> None:
        spec, layout = dataset.spec, layout_of(dataset)
        readings = [_Reading.of(x) for x in layout.parts]
        needs = [coordinates_read(spec, r.cells.series, names_in(r.quantities)) for r in readings]
        used = names_in(x for r in readings for x in r.quantities) | set(spec.system.inputs)
        self.inputs = np.array(sorted(coordinates_behind(spec, used)), int)
        split = _split(needs)
        homes = [[need <= inputs for inputs in split].index(True) for need in needs]
        by_part = [
            list(itertools.compress(readings, np.equal(homes, k))) for k in range(len(split))
        ]
        self._readings = [reading for own in by_part for reading in own]
        self._blocks, self._cost = layout.likelihood_blocks([r.emulated for r in self._readings])
        self.size, self.parts = 0, []
        for inputs, own in zip(split, by_part, strict=True):
            first, self.size = self.size, self.size + sum(reading.size for reading in own)
            if self.size > first:
                coordinates = (
                    np.array(sorted(inputs), int) if len(split) > 1 and inputs else self.inputs
                )
                self.parts.append(ReadoutPart(coordinates, slice(first, self.size)))

    def quantities(self, density: LogDensity, points: Array, entries: Array) -> Array:
        values, parts = density.coordinates.values(points), []
        for r in self._readings:
            states = by_name(r.cells.seen, entries[:, r.cells.entries])
            stacked = evaluate_stacked(r.quantities, values | r.cells.data | states)
            parts.append(stacked.reshape(len(points), stacked.shape[1] * stacked.shape[2]))
        return np.hstack(parts)

    def precisions(self, density: LogDensity, points: Array, quantities: Array) -> Array:
        values, parts, first = density.coordinates.values(points), [], 0
        for r in self._readings:
            shape = (len(points), len(r.cells.group), len(r.quantities))
            own = quantities[:, first : (first := first + shape[1] * shape[2])].reshape(shape)
            known = values | r.cells.data | by_name(r.emulated.seen, own)
            stacked = evaluate_stacked(r.precisions, known)
            parts.append(stacked.reshape(len(points), shape[1] * shape[2]))
        return np.hstack(parts)

    def context(self, density: LogDensity, emulators: Sequence[Emulator]) -> Emulation:
        # The density's own context serves for the priors, which are the same in every group.
        context = density.context()
        groups, context.n_groups = context.n_groups, 1
        parts = [
            EmulatedPart(
                emulator=emulator.compiled(),
                n_inputs=len(part.inputs),
                inputs=part.inputs,
                first=part.quantities.start,
            )
            for part, emulator in zip(self.parts, emulators, strict=True)
        ]
        networks_cost = sum(emulator.cost for emulator in emulators)
        return Emulation(
            context=context,
            n_parts=len(parts),
            parts=parts,
            n_groups=groups,
            n_blocks=len(self._blocks),
            blocks=self._blocks,
            cost=networks_cost + self._cost + COORDINATE_COST * density.dimension,
            **buffers(x=len(self.inputs), quantities=self.size, quantities_bar=self.size),
        )


# Every thread and every density shares a data set's readout.
readout_of = functools.lru_cache(maxsize=16)(CellReadout)
