"""`python -m tests.platforms.cross ARCHIVE TRIPLE PROCESSOR FEATURES` compiles the kernels for
another platform."""

import multiprocessing
import re
import sys
from pathlib import Path
from types import SimpleNamespace

from llvmlite import binding

from bayesbundle.native import compile, kernels, llvm


def retarget(triple: str, processor: str, features: str) -> None:
    """Make the package compile for this target. Numba itself keeps to the real one."""
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    llvm.binding = SimpleNamespace(**vars(binding) | {"get_process_triple": lambda: triple})
    llvm.processor = lambda: (processor, features)
    layout = binding.Target.from_triple(triple).create_target_machine().target_data

    def optimised_object(code: str, symbol: str, parameters: list[str]) -> bytes:
        code = re.sub(r'target triple = ".*"', f'target triple = "{triple}"', code)
        code = re.sub(r'target datalayout = ".*"', f'target datalayout = "{layout}"', code)
        return llvm.optimised_object(code, symbol, parameters)

    kernels.optimised_object = optimised_object


if __name__ == "__main__":
    retarget(*sys.argv[2:])
    # Only forked workers inherit the new target.
    multiprocessing.set_start_method("fork")
    (path := Path(sys.argv[1])).parent.mkdir(parents=True, exist_ok=True)
    compile.write_archive(path)
