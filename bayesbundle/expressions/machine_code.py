"""Expression graphs to C functions, for the numba kernels to call by address.

The code goes straight to LLVM, numba's own back end. That takes milliseconds where numba's
front end takes seconds, and no source text is ever generated.
"""

import ctypes
import functools
import re
from collections.abc import Sequence
from typing import Any

from llvmlite import binding, ir

from bayesbundle._types import Array
from bayesbundle.expressions.graph import Expr, name, walk
from bayesbundle.expressions.operations import SPECIAL

_DOUBLE, _INT, _INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_INTRINSICS = {"abs": "llvm.fabs.f64", "sqrt": "llvm.sqrt.f64"}
_CHEAP = {*_ARITHMETIC, "abs", "chain", "where", "min", "max", "gt", "ge"}


def cost_of(exprs: Sequence[Expr]) -> float:
    """The work of evaluating `exprs`. Costs are counts, in a unit that takes about a nanosecond,
    so that decisions which rest on them do not depend on the clock."""

    def cost(node: Expr) -> float:
        if node.op == "div" or (node.op == "pow" and _small_exponent(node)):
            return 1.0
        return 0.25 if node.op in _CHEAP else 50.0 if node.op in SPECIAL else 8.0

    return sum(cost(node) for node in walk(exprs) if node.args)


def _small_exponent(power: Expr) -> float | None:
    exponent = power.args[1].value if power.args[1].op == "number" else 0.0
    return exponent if 0 < abs(exponent) <= 8 and (2 * exponent).is_integer() else None


class Routine:
    """A C function `void f(int64 n, double *argument, ...)` that loops over n rows.

    Its arguments are, in order, and leaving out those that are None:
    each list in `fixed`, a vector of those names; each list in `rows`, an (n, names) matrix;
    `once`, outputs of fixed names only; `sums`, outputs added up over the rows; and
    `each`, an (n, outputs) matrix. Whatever depends on no row is computed before the loop.
    Outputs may not overlap inputs.
    """

    def __init__(
        self,
        fixed: Sequence[Sequence[str]],
        rows: Sequence[Sequence[str]] = (),
        once: Sequence[Expr] | None = None,
        sums: Sequence[Expr] | None = None,
        each: Sequence[Expr] | None = None,
    ) -> None:
        self._engine = _engine(str(_Emitter(fixed, rows, once, sums, each).module))
        self.address: int = self._engine.get_function_address("routine")

    def __reduce__(self) -> Any:
        raise TypeError("a routine cannot be copied: its code would stay with the original")

    def run(self, count: int, *arrays: Array) -> None:
        """Call it from Python, with float64 arrays of the right sizes."""
        if not all(array.flags.c_contiguous and array.dtype == float for array in arrays):
            raise TypeError("a routine needs contiguous float64 arrays")
        signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * len(arrays))
        signature(self.address)(count, *(array.ctypes.data for array in arrays))


@functools.lru_cache(maxsize=256)
def _engine(code: str) -> Any:
    from numba.core.compiler_lock import global_compiler_lock

    # LLVM's global context is shared with numba and is not thread-safe.
    with global_compiler_lock:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_default_triple().create_target_machine(
            cpu=binding.get_host_cpu_name(),
            features=binding.get_host_cpu_features().flatten(),
            # LLVM's optimiser needs minutes for the longest models.
            opt=2 if len(code) < 400_000 else 0,
            jit=True,
        )
        engine = binding.create_mcjit_compiler(binding.parse_assembly(code), machine)
        engine.finalize_object()
        return engine


@functools.cache
def _special_address(op: str, count: int) -> int:
    """The address of a scipy.special function's version for doubles."""
    from scipy.special import cython_special

    api = ctypes.pythonapi
    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    wanted = f"double ({'double, ' * count}int".encode()
    for key, capsule in cython_special.__pyx_capi__.items():
        if re.fullmatch(rf"(__pyx_fuse_[\d_]+)?{op}", key):
            signature = signature_of(capsule)
            if signature.startswith(wanted):
                return pointer_of(capsule, signature)
    raise RuntimeError(f"this SciPy has no compiled {op}")


class _Emitter:
    def __init__(
        self,
        fixed: Sequence[Sequence[str]],
        rows: Sequence[Sequence[str]],
        once: Sequence[Expr] | None,
        sums: Sequence[Expr] | None,
        each: Sequence[Expr] | None,
    ) -> None:
        count = len(fixed) + len(rows) + sum(part is not None for part in (once, sums, each))
        self.module = ir.Module()
        shape = ir.FunctionType(ir.VoidType(), [_INT] + [_DOUBLE.as_pointer()] * count)
        function = ir.Function(self.module, shape, "routine")
        start, test, body, end = (function.append_basic_block() for _ in range(4))
        self.build = build = ir.IRBuilder(start)
        self.values: dict[Expr, Any] = {}
        self.sources: dict[Expr, tuple[Any, int]] = {}
        pointers = iter(function.args[1:])
        nodes = walk([*(once or ()), *(sums or ()), *(each or ())])
        varying = frozenset().union(*rows)

        for names in fixed:
            self._bind(names, next(pointers))
        matrices = [next(pointers) for _ in rows]
        self._compute([node for node in nodes if not node.names & varying])
        if once is not None:
            self._store(next(pointers), [self.values[expr] for expr in once])
        sums_pointer = next(pointers) if sums is not None else None
        build.branch(test)

        build.position_at_end(test)
        row, totals = build.phi(_INT), [build.phi(_DOUBLE) for _ in sums or ()]
        build.cbranch(build.icmp_signed("<", row, function.args[0]), body, end)

        build.position_at_end(body)
        for names, matrix in zip(rows, matrices, strict=True):
            self._bind(names, self._row(matrix, row, len(names)))
        self._compute([node for node in nodes if node.names & varying])
        if each is not None:
            self._store(self._row(next(pointers), row, len(each)), [self.values[e] for e in each])
        for running, expr in zip(totals, sums or (), strict=True):
            running.add_incoming(_DOUBLE(0.0), start)
            running.add_incoming(build.fadd(running, self.values[expr]), body)
        row.add_incoming(_INT(0), start)
        row.add_incoming(build.add(row, _INT(1)), body)
        build.branch(test)

        build.position_at_end(end)
        self._store(sums_pointer, totals)
        build.ret_void()

    def _bind(self, names: Sequence[str], pointer: Any) -> None:
        self.sources.update({name(key): (pointer, i) for i, key in enumerate(names)})

    def _row(self, matrix: Any, row: Any, width: int) -> Any:
        return self.build.gep(matrix, [self.build.mul(row, _INT(width))])

    def _store(self, pointer: Any, values: Sequence[Any]) -> None:
        for i, value in enumerate(values):
            self.build.store(value, self.build.gep(pointer, [_INT(i)]))

    def _compute(self, nodes: Sequence[Expr]) -> None:
        for node in nodes:
            if node.op == "number":
                self.values[node] = _DOUBLE(node.value)
            elif node.op == "name":
                pointer, index = self.sources[node]
                self.values[node] = self.build.load(self.build.gep(pointer, [_INT(index)]))
            else:
                self.values[node] = self._operate(node, [self.values[arg] for arg in node.args])

    def _operate(self, node: Expr, args: list[Any]) -> Any:
        build, op, zero = self.build, node.op, _DOUBLE(0.0)
        if op in _ARITHMETIC:
            return getattr(build, _ARITHMETIC[op])(*args)
        if op in ("gt", "ge"):
            return build.uitofp(build.fcmp_ordered(">" if op == "gt" else ">=", *args), _DOUBLE)
        if op in ("min", "max"):
            first = build.fcmp_ordered("<" if op == "min" else ">", *args)
            # NaN on either side wins, as in NumPy.
            undefined = build.fcmp_unordered("uno", args[0], args[0])
            return build.select(build.or_(first, undefined), *args)
        if op == "where":
            return build.select(build.fcmp_ordered("==", args[0], zero), args[2], args[1])
        if op == "chain":
            return build.select(build.fcmp_ordered("==", args[0], zero), zero, build.fmul(*args))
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
        function = self.module.globals.get(symbol) or ir.Function(
            self.module, ir.FunctionType(_DOUBLE, [_DOUBLE] * len(args)), symbol
        )
        return self.build.call(function, args)
