"""Optimising and loading machine code for this processor, with LLVM."""

import contextlib
import ctypes
import functools
import os
import re
import sys
from collections.abc import Iterator
from typing import Any

from llvmlite import binding, ir
from numba.core.compiler_lock import global_compiler_lock

# If this variable is set, code is compiled for the baseline of the architecture.
FOR_BASELINE = "BAYESBUNDLE_BASELINE"
# Nearly every x86-64 processor since 2015 has these features, which make up its baseline here.
_X86_BASELINE = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe")
# Numba's symbols count the functions that a process compiled before, which varies from run to run.
_SERIAL_NUMBER = re.compile(r"B\d+v\d+")
# Machine code may call these functions of the C library.
_MATHS = (
    *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "pow", "sqrt", "cbrt", "hypot"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "erf", "erfc", "lgamma", "tgamma", "floor", "ceil", "fmod"),
)


def baseline() -> tuple[str, str] | None:
    """Return the name and the features of a processor whose code runs on nearly all that are of
    this one's architecture. Return None if it would not run on this one."""
    architecture = binding.get_process_triple().partition("-")[0]
    if architecture in ("aarch64", "arm64"):
        return "generic", "+neon"
    features = binding.get_host_cpu_features()
    is_able = architecture == "x86_64" and all(map(features.get, _X86_BASELINE))
    return ("x86-64-v3", "") if is_able else None


def processor() -> tuple[str, str]:
    """Return the name and the features of the processor to compile for."""
    chosen = baseline() if os.environ.get(FOR_BASELINE) else None
    return chosen or (binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten())


@functools.cache
def _bind_maths() -> None:
    """A Windows process has two C runtimes, and LLVM would take each function from whichever it
    meets first. They round differently, so all come from the one that Python uses."""
    if sys.platform == "win32":
        runtime = ctypes.CDLL("ucrtbase")
        for name in (x for x in _MATHS if hasattr(runtime, x)):
            binding.add_symbol(name, ctypes.cast(getattr(runtime, name), ctypes.c_void_p).value)


@contextlib.contextmanager
def _machine(level: int) -> Iterator[Any]:
    # LLVM's global context is shared with numba and is not thread-safe.
    with global_compiler_lock:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        name, features = processor()
        # The default triple is what LLVM was built to emit, which need not be this process's.
        target = binding.Target.from_triple(binding.get_process_triple())
        yield target.create_target_machine(cpu=name, features=features, opt=level, jit=True)


def _wrapper(symbol: str, parameters: list[str]) -> str:
    """Return a C function in LLVM's text that calls a function of numba's.

    Numba's functions return a status, and first take places for a result and an exception. An
    entry has no result, and only the checked build reads the status.
    """
    arguments = ", ".join(f"{kind} %a{i}" for i, kind in enumerate(parameters))
    return f"""
    define void @routine({arguments}) {{
      %result = alloca ptr
      %exception = alloca ptr
      %status = call i32 @"{symbol}"(ptr %result, ptr %exception, {arguments})
      ret void
    }}"""


def _check_convention(function: Any, parameters: list[str]) -> None:
    """Raise unless numba's function is as `_wrapper` assumes, since LLVM accepts a wrong call."""
    found, assumed = str(function.global_value_type), f"i32 (ptr, ptr, {', '.join(parameters)})"
    # A calling convention other than C's would be named between `define` and the result's type.
    if not re.search(r"^define (noundef |range\(.*?\) )*i32 @", str(function), re.MULTILINE):
        found += " in another convention than C's"
    if found != assumed:
        raise TypeError(
            f"numba's calling convention has changed: a kernel has the type {found}, not "
            f"{assumed}. Install a version of numba that bayesbundle's requirements allow."
        )


def optimised_object(code: str, symbol: str, parameters: list[str]) -> bytes:
    """Return an object file whose one export, `routine`, is a C function with these parameters.
    It calls the function `symbol` of numba's `code`."""
    with _machine(3) as machine:
        module = binding.parse_assembly(code + _wrapper(symbol, parameters))
        _check_convention(module.get_function(symbol), parameters)
        # What is internal may be inlined or dropped.
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.name != "routine":
                value.linkage = "internal"
                value.name = _SERIAL_NUMBER.sub("", value.name)
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization, options.slp_vectorization = True, False
        builder = binding.create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
        if foreign := [x.name for x in module.functions if x.name.startswith(("numba_", "Py"))]:
            raise TypeError(f"a kernel may call only the C library, and not {foreign}")
        return machine.emit_object(module)


def times(builder: Any, factor: Any, vector: Any) -> Any:
    """Write the instructions for a number times a vector. LLVM may fuse them with an addition."""
    word = ir.IntType(32)
    first = builder.insert_element(vector.type(None), factor, word(0))
    spread = builder.shuffle_vector(first, first, ir.VectorType(word, vector.type.count)(None))
    return builder.fmul(spread, vector, flags=["contract"])


def multiply_add(builder: Any, total: Any, factor: Any, vector: Any) -> Any:
    """Write the instructions for total + factor * vector."""
    return builder.fadd(total, times(builder, factor, vector), flags=["contract"])


class Code:
    """The function named `routine` in LLVM's text or in an object file, loaded into this process.
    Its `address` is valid for as long as this object lives."""

    def __init__(self, code: str | bytes, level: int = 2) -> None:
        with _machine(level) as machine:
            _bind_maths()
            module = binding.parse_assembly(code if isinstance(code, str) else "")
            self._engine = binding.create_mcjit_compiler(module, machine)
            if isinstance(code, bytes):
                self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address("routine")
