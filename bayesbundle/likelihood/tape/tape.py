"""A recording compiled for some of its results, and each thread's work space for it."""

import ctypes
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg import cython_blas, cython_lapack

from bayesbundle.bundle import network_kernel
from bayesbundle.bundle.compiled import compile_bundle, network_cost
from bayesbundle.bundle.core import BundleCore
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import Expr
from bayesbundle.expressions.machine_code import Routine, cost_of
from bayesbundle.likelihood.tape import dense_kernel, flow_kernel, tape_kernel
from bayesbundle.likelihood.tape.fusion import fused
from bayesbundle.likelihood.tape.recording import Dense, Entries, Fixed, Recording, Step, column
from bayesbundle.likelihood.tape.tape_kernel import TapeContext
from bayesbundle.native.kernels import buffers, scratch
from bayesbundle.native.signatures import Foreign
from bayesbundle.ode.solver import WORKING, make_course, make_solver
from bayesbundle.runtime.threads import in_chunks
from bayesbundle.runtime.types import Array

# Starting a step costs this much.
_STEP_COST = 15.0
# One call to BLAS or to the solver costs this much besides its work.
_CALL_COST = 300.0
# Fetching or storing one number costs this much, forward and backward together.
_SLOT_COST = 1.5
# One multiplication in a matrix product costs this much, forward and backward together.
_PRODUCT_COST = 0.3
# A thread solves so many points at a time, which outweighs making its context.
_POINTS_A_CHUNK = 500


@functools.lru_cache(maxsize=1024)
def _routine(formula: Expr, varying: tuple[bool, ...]) -> tuple[Routine, float]:
    """Return a routine for the formula and its gradient in the `varying` columns, with the cost of
    one row."""
    moving = [column(j).value for j, varies in enumerate(varying) if varies]
    fixed = [column(j).value for j, varies in enumerate(varying) if not varies]
    outputs = [formula, *gradient([formula], moving)]
    return Routine([], [moving, fixed], each=outputs), cost_of(outputs)


@functools.cache
def _libraries() -> dict[str, Foreign]:
    blas = {key: _fortran(cython_blas, f"d{key}") for key in ("gemm", "trsm", "gemv", "trsv")}
    return blas | {key: _fortran(cython_lapack, f"d{key}") for key in ("potrf", "gesv")}


def _fortran(home: Any, name: str) -> Foreign:
    """Return a routine of SciPy's BLAS or LAPACK, with the signature that its capsule states.
    Every argument is a pointer: to doubles (`d`), or else to an integer or a letter."""
    kinds = re.findall(r"(\w) \*", repr(home.__pyx_capi__[name]))
    pointers = [ctypes.POINTER(ctypes.c_double if x == "d" else ctypes.c_int32) for x in kinds]
    address = get_cython_function_address(home.__name__, name)
    return Foreign(ctypes.CFUNCTYPE(None, *pointers)(address), home)


def _dense_work(job: Dense | Fixed) -> dense_kernel.DenseWork:
    matrix = scratch(0)
    if isinstance(job, Fixed):
        k, n = job.matrix.shape
        matrix, job = job.matrix, Dense(job.kind, n, k, 1)
    words = scratch(dense_kernel.RIGHT + 1, np.int32)
    words[: dense_kernel.INFO] = job.n, job.k, job.m
    words[dense_kernel.PLAIN :] = np.array(list(dense_kernel.LETTERS), "S4").view(np.int32)
    return dense_kernel.DenseWork(
        **_libraries(),
        kind=job.kind,
        matrix=matrix,
        words=words,
        numbers=np.array([1.0, 0.0, -1.0]),
        pivots=scratch(job.n, np.int32),
        spare=scratch(job.n**2 if job.kind == dense_kernel.INVERSE else 0),
    )


@dataclass(frozen=True, eq=False)
class FlowStep:
    """A step that solves a flow once for each row of the slots `inputs` (rows, inputs).

    `varying` marks the inputs that are not constants. `place` is the step's index among a context's
    `works`, and its results (rows, entries) begin at `first` in the context's `x`.
    """

    entries: Entries
    inputs: Array
    varying: Array
    place: int
    first: int

    @property
    def wanted(self) -> list[str]:
        """The names of the inputs for which sensitivities are needed."""
        pairs = zip(self.entries.flow.system.inputs, self.varying.T, strict=True)
        return [key for key, varies in pairs if varies.any()]

    @functools.cached_property
    def _times(self) -> tuple[Array, Array]:
        """The distinct times that are read, and each entry's place among them."""
        return np.unique(self.entries.flow.times[self.entries.time], return_inverse=True)

    @functools.cached_property
    def _course(self) -> Any:
        return make_course(self.entries.flow.system, self._times[0], self.entries.flow.schedule)

    @property
    def end(self) -> float:
        return float(self._times[0][-1])

    @property
    def results(self) -> slice:
        return slice(self.first, self.first + len(self.inputs) * len(self.entries.time))

    def inputs_in(self, order: Sequence[str]) -> Array:
        """Return the input slots (rows, inputs), with the columns in this order of names."""
        return self.inputs[:, list(map(self.entries.flow.system.inputs.index, order))]

    def read_in(self, order: Sequence[str]) -> tuple[Array, Array]:
        """Return each result's time, and its state's place in this order of names."""
        flow, rows = self.entries.flow, len(self.inputs)
        states = np.array(list(map(order.index, flow.system.states)))[self.entries.state]
        return np.tile(flow.times[self.entries.time], rows), np.tile(states, rows)

    def is_served_by(self, bundle: BundleCore) -> bool:
        flow = self.entries.flow
        same = flow.system is bundle.system or not flow.system.difference(bundle.system)
        return same and bundle.covers(self._times[0], flow.schedule)

    def came_without(self, bundle: BundleCore) -> bool:
        """Return whether the program called this flow with another bundle than this, or none."""
        return bundle is not self.entries.flow.bundle

    def work(
        self, context: TapeContext, rtol: float, bundle: BundleCore | None, most_steps: int | None
    ) -> flow_kernel.FlowWork:
        """Return one thread's work space for this step."""
        system, (times, time), rows = self.entries.flow.system, self._times, len(self.inputs)
        work = flow_kernel.FlowWork(
            context=context,
            place=self.place,
            n_entries=len(time),
            time=time,
            state=self.entries.state,
            solver=make_solver(system, rtol, self.wanted, most_steps),
            course=self._course,
            solution=scratch(len(times) * len(system.states) * (1 + len(system.inputs))),
            solved=scratch(rows, np.int64),
            slopes=scratch(self.inputs.size * len(time)),
        )
        if bundle:
            compiled = compile_bundle(bundle, system.inputs)
            work.bundle, work.bundle_cost = _view(self, bundle), network_cost(bundle.network)
            work.bundle_cost *= work.bundle.n_passes
            work.evaluators = [compiled.evaluator(len(time)) for _ in range(rows)]
        return work


@functools.lru_cache(maxsize=256)
def _view(step: FlowStep, bundle: BundleCore) -> network_kernel.View:
    system, (times, time) = step.entries.flow.system, step._times
    compiled = compile_bundle(bundle, system.inputs)
    return compiled.view(times, system.states, time, step.entries.state)


def _in_order_of_time(step: Step) -> Step:
    """Sort a flow's entries by time, as a bundle's view needs them."""
    if not isinstance(entries := step.operation, Entries):
        return step
    order = np.argsort(entries.flow.times[entries.time], kind="stable")
    entries = replace(entries, time=entries.time[order], state=entries.state[order])
    return Step(entries, step.args, step.out[:, order])


class Tape:
    """A compiled recording that computes the slots `results` from the slots `inputs`. Those are a
    point of `dimension`, followed by settings. If `checked`, it also tests the conditions that the
    recording requires."""

    def __init__(
        self, recording: Recording, inputs: Array, dimension: int, results: Array, checked: bool
    ) -> None:
        required = recording.required() if checked else np.zeros(0, int)
        wanted = np.append(results, required)
        steps = list(map(_in_order_of_time, fused(recording.steps, wanted, recording.size)))
        touched = (slots.ravel() for step in steps for slots in (step.args, step.out))
        used = np.unique(np.concatenate([wanted, *touched]))
        constants = used[recording.fixed[used]]
        computed = np.setdiff1d(used, np.append(constants, inputs))
        order = np.concatenate([constants, inputs, computed])
        self._slot = np.zeros(recording.size, np.int64)
        self._slot[order] = np.arange(len(order))
        self._start = recording.values[order]
        self.dimension, self.first_input, self._n_inputs = dimension, len(constants), len(inputs)
        self._results, self._required = self._slot[results], self._slot[required]
        self.flows: list[FlowStep] = []
        self._others: list[Dense | Fixed | FlowStep] = []
        self.n_entries = sum(s.out.size for s in steps if isinstance(s.operation, Entries))
        self._buffer, self._widest, self.cost = self.n_entries, dimension, 0.0
        self._steps = [self._compile(step) for step in steps]

    def _room(self, size: int) -> int:
        """Reserve so many numbers in the buffer, and return the place of the first."""
        self._buffer += size
        return self._buffer - size

    def _compile(self, step: Step) -> tape_kernel.CompiledStep:
        operation, args, out = step.operation, self._slot[step.args], self._slot[step.out]
        rows, own, place = len(out), dict[str, Any](), len(self._others)
        if isinstance(operation, Expr):
            varying: Array = args.max(0) >= self.first_input
            routine, cost = _routine(operation, tuple(varying.tolist()))
            data, args = np.ascontiguousarray(self._start[args[:, ~varying]]), args[:, varying]
            own = {"routine": routine, "data": data, "first_result": self._room(rows + args.size)}
        elif isinstance(operation, Dense | Fixed):
            if isinstance(operation, Fixed):
                products = operation.matrix.size
            else:
                products = operation.n * operation.k * (operation.m or operation.n)
            cost = 3 * _CALL_COST + _PRODUCT_COST * products
            own = {"forward": dense_kernel.forward, "backward": dense_kernel.backward}
            own["first_result"] = self._room(out.size)
            self._others.append(operation)
        else:
            assert isinstance(operation, Entries)
            first = self.flows[-1].results.stop if self.flows else 0
            self.flows.append(FlowStep(operation, args, args >= self.first_input, place, first))
            own = {"forward": flow_kernel.forward, "backward": flow_kernel.backward}
            own |= {"first_result": first, "is_flow": 1}
            self._others.append(self.flows[-1])
            cost = _CALL_COST
        self.cost += _STEP_COST + rows * cost + _SLOT_COST * (args.size + out.size)
        self._widest = max(self._widest, args.shape[1], out.shape[1])
        return tape_kernel.CompiledStep(
            **own,
            work=place,
            n_rows=rows,
            n_args=args.shape[1],
            n_out=out.shape[1],
            args=np.ascontiguousarray(args),
            out=np.ascontiguousarray(out),
            first_arg=self._room(args.size),
        )

    def coordinates_behind(self, slots: Array) -> Array:
        """Return the numbers of the coordinates on which any of these slots depends."""
        reached = np.zeros(len(self._start), bool)
        reached[slots] = True
        for step in reversed(self._steps):
            reached[step.args[reached[step.out].any(1)]] = True
        return np.flatnonzero(reached[self.first_input : self.first_input + self.dimension])

    def context(
        self,
        settings: Array,
        rtol: float = WORKING,
        bundles: Sequence[BundleCore | None] = (),
        most_steps: int | None = None,
    ) -> TapeContext:
        """Return one thread's work space. `bundles` is empty, or has a bundle or None for each of
        the `flows`."""
        slots, buffer = scratch(len(self._start)), scratch(self._buffer)
        slots[:] = self._start
        slots[self.first_input + self.dimension : self.first_input + self._n_inputs] = settings
        context = TapeContext(
            n_steps=len(self._steps),
            steps=self._steps,
            n_slots=len(slots),
            first_input=self.first_input,
            dimension=self.dimension,
            n_inputs=self._n_inputs,
            n_required=len(self._required),
            required=self._required,
            n_results=len(self._results),
            results=self._results,
            overhead=self.cost,
            slots=slots,
            buffer=buffer,
            x=buffer[: self.n_entries],
            x_bar=scratch(self.n_entries),
            **buffers(bars=len(slots), results_bar=self._widest, args_bar=self._widest),
        )
        chosen = dict(zip(self.flows, bundles, strict=False))
        context.works = [
            _dense_work(x)
            if isinstance(x, Dense | Fixed)
            else x.work(context, rtol, chosen.get(x), most_steps)
            for x in self._others
        ]
        return context

    def results_at(self, points: Array, settings: Array) -> Array:
        """Return the results (points, results), with every flow solved by the solver."""
        points = np.ascontiguousarray(points, float)
        out = np.empty((len(points), len(self._results)))

        def work(part: slice) -> None:
            tape_kernel.results_at(self.context(settings), len(out[part]), points[part], out[part])

        in_chunks(work, len(points), _POINTS_A_CHUNK if self.flows else len(points) + 1)
        return out
