#!/bin/bash
# Linux aarch64 Python under qemu-user, on a clone's source. As root, on Debian 12.
#   arm.sh setup                      once
#   arm.sh kernels                    after a kernel changes. HOST_PYTHON needs numba.
#   arm.sh -m bayesbundle fit ...     any arguments of python
# SOURCE is the clone (default: the current directory), ROOT the place for the rest.
set -euo pipefail
ROOT=${ROOT:-${TMPDIR:-/tmp}/bayesbundle-arm} SOURCE=$(realpath "${SOURCE:-.}")
arm() {
    PYTHONPATH=$SOURCE PYTHONPYCACHEPREFIX=$ROOT/bytecode XDG_CACHE_HOME=$ROOT/cache \
        qemu-aarch64 -cpu neoverse-n1 -L "$ROOT/python/aarch64-conda-linux-gnu/sysroot" \
        -E LD_LIBRARY_PATH="$ROOT/python/lib" "$ROOT/python/bin/python3.11" "$@"
}
case ${1:-} in
setup)
    command -v qemu-aarch64 >/dev/null || { apt-get update -qq; apt-get install -y -qq --no-install-recommends qemu-user; }
    CONDA_OVERRIDE_GLIBC=2.28 micromamba create -y -q -p "$ROOT/python" --platform linux-aarch64 -c conda-forge python=3.11 sysroot_linux-aarch64=2.28
    python3 -m pip install -q --no-compile --no-warn-conflicts --target "$ROOT/python/lib/python3.11/site-packages" \
        --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 --platform manylinux2014_aarch64 \
        --python-version 3.11 --only-binary=:all: numba scipy pandas h5netcdf h5py jinja2 loky matplotlib \
        corner platformdirs rich safetensors threadpoolctl tomli-w typer xarray pytest
    ;;
kernels)
    # Numba is slow under qemu, and with no binfmt the package cannot start its compiler's process.
    # So the host's numba emits aarch64 objects into the emulated Python's cache.
    read -r cpu features name < <(arm -c 'from bayesbundle.native.archive import *; print(*baseline(), file_name())')
    mkdir -p "$ROOT/cache/bayesbundle"
    [ ! -f "$ROOT/cache/bayesbundle/$name" ] || exit 0
    PYTHONPATH=$SOURCE "${HOST_PYTHON:-python3}" -B - "$cpu" "$features" "$ROOT/cache/bayesbundle/$name" <<'END'
import contextlib, re, sys
from pathlib import Path
from bayesbundle.native import compile, kernels, llvm
from llvmlite import binding

cpu, features, out = sys.argv[1:]
binding.initialize_all_targets(), binding.initialize_all_asmprinters()
triple = "aarch64-unknown-linux-gnu"
machine = binding.Target.from_triple(triple).create_target_machine(cpu, features, opt=3, jit=True)

def retargeted(code, *signature):
    code = re.sub(r'target triple = ".*"', f'target triple = "{triple}"', code)
    code = re.sub(r'target datalayout = ".*"', f'target datalayout = "{machine.target_data}"', code)
    return llvm.optimised_object(code, *signature)

llvm._machine, kernels.optimised_object = lambda _: contextlib.nullcontext(machine), retargeted
compile.write_archive(Path(out))
END
    ;;
*) arm "$@" ;;
esac
