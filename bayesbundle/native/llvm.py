"""LLVM, set up for this processor."""

import contextlib
from collections.abc import Iterator
from typing import Any

from llvmlite import binding
from numba.core.compiler_lock import global_compiler_lock


def processor() -> tuple[str, str]:
    """Its name and features."""
    return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()


@contextlib.contextmanager
def _machine(level: int) -> Iterator[Any]:
    # LLVM's global context is shared with numba and is not thread-safe.
    with global_compiler_lock:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        name, features = processor()
        target = binding.Target.from_default_triple()
        yield target.create_target_machine(cpu=name, features=features, opt=level, jit=True)


def optimised_object(code: str) -> bytes:
    """An object file that exports `routine` alone, so that all else may be inlined or dropped."""
    with _machine(3) as machine:
        module = binding.parse_assembly(code)
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.name != "routine":
                value.linkage = "internal"
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization, options.slp_vectorization = True, False
        builder = binding.create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
        if foreign := [x.name for x in module.functions if x.name.startswith(("numba_", "Py"))]:
            raise TypeError(f"a kernel may call only the C library, and not {foreign}")
        return machine.emit_object(module)


class Code:
    """The function named `routine` in LLVM's text, or in an object file, ready to be called at
    `address` for as long as this lives."""

    def __init__(self, code: str | bytes, level: int = 2) -> None:
        with _machine(level) as machine:
            module = binding.parse_assembly(code if isinstance(code, str) else "")
            self._engine = binding.create_mcjit_compiler(module, machine)
            if isinstance(code, bytes):
                self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address("routine")
