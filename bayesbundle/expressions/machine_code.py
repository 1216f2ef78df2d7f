"""This module compiles expression graphs to C functions, which the kernels call by address.

The code goes straight to LLVM, numba's own back end. That takes milliseconds where numba's
front end takes seconds, and no Python or C source is ever generated.
"""

import ctypes
import functools
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.extending import get_cython_function_address

from bayesbundle.expressions.graph import Expr, dependents, name, walk
from bayesbundle.expressions.operations import SPECIAL
from bayesbundle.native.llvm import Code, multiply_add
from bayesbundle.native.signatures import Doubles, Signature
from bayesbundle.runtime.types import Array

_DOUBLE = ir.DoubleType()
_INT = ir.IntType(64)
_INT32 = ir.IntType(32)
_POINTER = _DOUBLE.as_pointer()
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_INTRINSICS = {"abs": "llvm.fabs.f64", "sqrt": "llvm.sqrt.f64", "floor": "llvm.floor.f64"}
# LLVM's time grows faster than a function's length, so code is cut into pieces of this many nodes.
_PIECE_SIZE = 400
# LLVM's optimiser needs minutes for a loop of more characters than this.
_LONGEST_OPTIMISED = 400_000
# These operations take one or a few instructions.
_CHEAP = {*_ARITHMETIC, "abs", "floor", "chain", "where", "min", "max", "gt", "ge"}


def cost_of(exprs: Sequence[Expr]) -> float:
    """Return the estimated cost of evaluating `exprs`, in units of about a nanosecond. Costs are
    counted and not timed, so that decisions which rest on them are reproducible."""

    def cost(node: Expr) -> float:
        if node.op == "div" or (node.op == "pow" and _small_exponent(node)):
            return 1.0
        return 0.25 if node.op in _CHEAP else 50.0 if node.op in SPECIAL else 8.0

    return sum(cost(node) for node in walk(exprs) if node.args)


def _small_exponent(power: Expr) -> float | None:
    """Return a power's exponent, if a few products and one square root can compute that power."""
    exponent = power.args[1].value if power.args[1].op == "number" else 0.0
    return exponent if 0 < abs(exponent) <= 8 and (2 * exponent).is_integer() else None


class _Generated:
    """The function `routine` of an LLVM module, loaded, with its `address` and `signature`."""

    def __init__(self, module: Any, longest_optimised: float = math.inf) -> None:
        code, args = str(module), module.globals["routine"].args
        self._code = _load_cached(code, level=2 if len(code) < longest_optimised else 0)
        self.address = self._code.address
        self.signature = Signature.of(int if arg.type is _INT else Doubles for arg in args)

    def __reduce__(self) -> Any:
        raise TypeError("a routine cannot be copied: its code would stay with the original")


class Formulas(_Generated):
    """A C function `void f(double *vector, ...)`. It reads a vector for each list of names in
    `inputs`, and writes one for each list in `outputs`. The time to compile it is linear in its
    size. An output must not overlap any other argument."""

    def __init__(self, inputs: Sequence[Sequence[str]], outputs: Sequence[Sequence[Expr]]) -> None:
        super().__init__(_straight_module(inputs, outputs))


class Tangents(_Generated):
    """A C function that computes outputs together with their derivatives in m directions.

    It takes the arguments of `Formulas` with one list of outputs, then `int64 m`, a matrix of m
    columns for each list of inputs, and such a matrix for the outputs. Row i of the last matrix is
    the sum of `terms[i]`. A term is the index of an input matrix, a row of it, and a factor for
    that row. m must be a multiple of `width`, the length of the vector instructions.
    """

    def __init__(
        self,
        inputs: Sequence[Sequence[str]],
        outputs: Sequence[Expr],
        terms: Sequence[Sequence[tuple[int, int, Expr]]],
        width: int,
    ) -> None:
        super().__init__(_tangent_module(inputs, outputs, terms, width))


class Routine(_Generated):
    """A C function `void f(int64 n, double *argument, ...)` that loops over n rows.

    Its arguments are, in order, and leaving out those that are None:
    each list in `fixed`, a vector of those names; each list in `rows`, an (n, names) matrix;
    `once`, outputs of fixed names only; `sums`, outputs added up over the rows; and
    `each`, an (n, outputs) matrix. Whatever depends on no row is computed before the loop.
    Outputs must not overlap inputs.
    """

    def __init__(
        self,
        fixed: Sequence[Sequence[str]],
        rows: Sequence[Sequence[str]] = (),
        once: Sequence[Expr] | None = None,
        sums: Sequence[Expr] | None = None,
        each: Sequence[Expr] | None = None,
    ) -> None:
        super().__init__(_loop_module(fixed, rows, once, sums, each), _LONGEST_OPTIMISED)

    def run(self, count: int, *arrays: Array) -> None:
        """Call the routine from Python. The caller must give arrays of the right sizes."""
        if 1 + len(arrays) != len(self.signature.parameters):
            raise TypeError(f"a routine {self.signature} is called with {len(arrays)} arrays")
        if not all(array.flags.c_contiguous and array.dtype == float for array in arrays):
            raise TypeError("a routine needs contiguous float64 arrays")
        signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * len(arrays))
        signature(self.address)(count, *(array.ctypes.data for array in arrays))


_load_cached = functools.lru_cache(maxsize=256)(Code)


@functools.cache
def _special_address(op: str, count: int) -> int:
    """Return the address of the version of a scipy.special function that takes `count` doubles."""
    from scipy.special import cython_special

    # A capsule is named by its function's signature.
    wanted = f'"double ({"double, " * count}int'
    for key, capsule in cython_special.__pyx_capi__.items():
        if re.fullmatch(rf"(__pyx_fuse_[\d_]+)?{op}", key) and wanted in repr(capsule):
            return get_cython_function_address(cython_special.__name__, key)
    raise RuntimeError(f"this SciPy has no compiled {op}")


def _function(module: Any, symbol: str, kinds: Sequence[Any]) -> Any:
    return ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), symbol)


def _straight_module(inputs: Sequence[Sequence[str]], outputs: Sequence[Sequence[Expr]]) -> Any:
    """Build the module of `Formulas`. Long code is cut into pieces, which pass values on through
    a vector on the stack. A place in that vector is reused once its value is dead."""
    module, count = ir.Module(), len(inputs) + len(outputs)
    sources = {name(key): (v, i) for v, keys in enumerate(inputs) for i, key in enumerate(keys)}
    targets = defaultdict(list)
    for v, exprs in enumerate(outputs, len(inputs)):
        for i, expr in enumerate(exprs):
            targets[expr].append((v, i))
    nodes = [node for node in walk(targets) if node.args or node in targets]
    last_use = {arg: i // _PIECE_SIZE for i, node in enumerate(nodes) for arg in node.args}
    alone, pieces, free, size = len(nodes) <= _PIECE_SIZE, [], list[int](), 0
    expiring = defaultdict(list)
    for p, first in enumerate(range(0, max(len(nodes), 1), _PIECE_SIZE)):
        symbol = "routine" if alone else f"piece {p}"
        pieces.append(piece := _function(module, symbol, [_POINTER] * (count + (not alone))))
        for pointer in piece.args[len(inputs) :]:
            pointer.add_attribute("noalias")
        emit = _Emitter(ir.IRBuilder(piece.append_basic_block()))
        for node in nodes[first : first + _PIECE_SIZE]:
            for part in (*node.args, node):
                if part in sources:
                    emit.sources[part] = piece.args[sources[part][0]], sources[part][1]
            value = emit.value(node)
            if node.args and last_use.get(node, p) > p:
                place, size = (free.pop(), size) if free else (size, size + 1)
                sources[node] = count, place
                targets[node].append(sources[node])
                expiring[last_use[node]].append(place)
            for v, i in targets[node]:
                emit.store(piece.args[v], [value], i)
        emit.build.ret_void()
        free += expiring[p]
    if not alone:
        routine = _function(module, "routine", [_POINTER] * count)
        build = ir.IRBuilder(routine.append_basic_block())
        spilled = build.alloca(_DOUBLE, size + 1)
        for piece in pieces:
            build.call(piece, [*routine.args, spilled])
        build.ret_void()
    return module


def _tangent_module(
    inputs: Sequence[Sequence[str]],
    outputs: Sequence[Expr],
    terms: Sequence[Sequence[tuple[int, int, Expr]]],
    width: int,
) -> Any:
    vectors, lanes = [_POINTER] * (len(inputs) + 1), ir.VectorType(_DOUBLE, width)
    function = _function(ir.Module(), "routine", [*vectors, _INT, *vectors])
    start, body, end = (function.append_basic_block() for _ in range(3))
    emit, m = _Emitter(build := ir.IRBuilder(start)), function.args[len(vectors)]
    for names, pointer in zip(inputs, function.args, strict=False):
        emit.bind(names, pointer)
    emit.compute(walk([*outputs, *(factor for row in terms for _, _, factor in row)]))
    emit.store(function.args[len(inputs)], emit.compute(outputs))
    build.branch(body)

    build.position_at_end(body)
    lane, matrices = build.phi(_INT), function.args[len(vectors) + 1 :]

    @functools.cache
    def place(matrix: int, row: int) -> Any:
        pointer = build.gep(matrices[matrix], [build.add(build.mul(m, _INT(row)), lane)])
        return build.bitcast(pointer, lanes.as_pointer())

    totals = [lanes(None)] * len(terms)
    for i, row in enumerate(terms):
        for matrix, source, factor in row:
            vector = build.load(place(matrix, source), align=8)
            totals[i] = multiply_add(build, totals[i], emit.value(factor), vector)
    for i, total in enumerate(totals):
        build.store(total, place(-1, i), align=8)
    lane.add_incoming(_INT(0), start)
    lane.add_incoming(following := build.add(lane, _INT(width)), body)
    build.cbranch(build.icmp_signed("<", following, m), body, end)
    ir.IRBuilder(end).ret_void()
    return function.module


def _loop_module(
    fixed: Sequence[Sequence[str]],
    rows: Sequence[Sequence[str]],
    once: Sequence[Expr] | None,
    sums: Sequence[Expr] | None,
    each: Sequence[Expr] | None,
) -> Any:
    count = len(fixed) + len(rows) + sum(part is not None for part in (once, sums, each))
    function = _function(ir.Module(), "routine", [_INT] + [_POINTER] * count)
    start, test, body, end = (function.append_basic_block() for _ in range(4))
    emit, pointers = _Emitter(build := ir.IRBuilder(start)), iter(function.args[1:])
    nodes = walk([*(once or ()), *(sums or ()), *(each or ())])
    varying = dependents(nodes, frozenset().union(*rows))

    def row_of(matrix: Any, width: int) -> Any:
        return build.gep(matrix, [build.mul(row, _INT(width))])

    for names in fixed:
        emit.bind(names, next(pointers))
    matrices = [next(pointers) for _ in rows]
    emit.compute([node for node in nodes if node not in varying])
    if once is not None:
        emit.store(next(pointers), emit.compute(once))
    sums_pointer = next(pointers) if sums is not None else None
    build.branch(test)

    build.position_at_end(test)
    row, totals = build.phi(_INT), [build.phi(_DOUBLE) for _ in sums or ()]
    build.cbranch(build.icmp_signed("<", row, function.args[0]), body, end)

    build.position_at_end(body)
    for names, matrix in zip(rows, matrices, strict=True):
        emit.bind(names, row_of(matrix, len(names)))
    emit.compute(nodes)
    if each is not None:
        emit.store(row_of(next(pointers), len(each)), emit.compute(each))
    for running, expr in zip(totals, sums or (), strict=True):
        running.add_incoming(_DOUBLE(0.0), start)
        running.add_incoming(build.fadd(running, emit.value(expr)), body)
    row.add_incoming(_INT(0), start)
    row.add_incoming(build.add(row, _INT(1)), body)
    build.branch(test)

    build.position_at_end(end)
    emit.store(sums_pointer, totals)
    build.ret_void()
    return function.module


class _Emitter:
    """An emitter writes the instructions for a graph's nodes into one function. `sources` has the
    pointer and index of each node that is loaded instead of computed."""

    def __init__(self, build: Any) -> None:
        self.build = build
        self.values: dict[Expr, Any] = {}
        self.sources: dict[Expr, tuple[Any, int]] = {}

    def bind(self, names: Sequence[str], pointer: Any) -> None:
        self.sources.update({name(key): (pointer, i) for i, key in enumerate(names)})

    def store(self, pointer: Any, values: Sequence[Any], first: int = 0) -> None:
        for i, value in enumerate(values, first):
            self.build.store(value, self.build.gep(pointer, [_INT(i)]))

    def compute(self, nodes: Sequence[Expr]) -> list[Any]:
        """Return the nodes' values. Arguments must come first, to keep the recursion shallow."""
        return [self.value(node) for node in nodes]

    def value(self, node: Expr) -> Any:
        if node not in self.values:
            if node.op == "number":
                self.values[node] = _DOUBLE(node.value)
            elif node.op == "name" or node in self.sources:
                pointer, index = self.sources[node]
                self.values[node] = self.build.load(self.build.gep(pointer, [_INT(index)]))
            else:
                self.values[node] = self._operate(node, self.compute(node.args))
        return self.values[node]

    def _operate(self, node: Expr, args: list[Any]) -> Any:
        build, op, zero = self.build, node.op, _DOUBLE(0.0)
        if op in _ARITHMETIC:
            return getattr(build, _ARITHMETIC[op])(*args)
        if op in ("gt", "ge"):
            return build.uitofp(build.fcmp_ordered(">" if op == "gt" else ">=", *args), _DOUBLE)
        if op in ("min", "max"):
            first = build.fcmp_ordered("<" if op == "min" else ">", *args)
            # The result is NaN if either argument is, as in NumPy.
            undefined = build.fcmp_unordered("uno", args[0], args[0])
            return build.select(build.or_(first, undefined), *args)
        if op == "where":
            return build.select(build.fcmp_ordered("==", args[0], zero), args[2], args[1])
        if op == "chain":
            a, b = (build.fcmp_ordered("==", arg, zero) for arg in args)
            return build.select(build.or_(a, b), zero, build.fmul(*args))
        if op == "pow" and (exponent := _small_exponent(node)):
            return self._small_power(args[0], exponent)
        if op in SPECIAL:
            shape = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(args) + [_INT32])
            target = build.inttoptr(_INT(_special_address(op, len(args))), shape.as_pointer())
            return build.call(target, [*args, _INT32(0)])
        return self._call(_INTRINSICS.get(op, op), args)

    def _small_power(self, base: Any, exponent: float) -> Any:
        factors = [base] * int(abs(exponent))
        if not exponent.is_integer():
            factors.append(self._call(_INTRINSICS["sqrt"], [base]))
        product = functools.reduce(self.build.fmul, factors)
        return product if exponent > 0 else self.build.fdiv(_DOUBLE(1.0), product)

    def _call(self, symbol: str, args: list[Any]) -> Any:
        module = self.build.module
        function = module.globals.get(symbol) or ir.Function(
            module, ir.FunctionType(_DOUBLE, [_DOUBLE] * len(args)), symbol
        )
        return self.build.call(function, args)
