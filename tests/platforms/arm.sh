#!/bin/bash
# Linux aarch64 Python under qemu-user, on a clone's source. As root, on Debian 12.
#   arm.sh setup                      once
#   arm.sh kernels                    after a kernel changes. HOST_PYTHON needs numba.
#   arm.sh -m bayesbundle fit ...     any arguments of python
# SOURCE is the clone (default: the current directory), ROOT the place for the rest.
set -euo pipefail
ROOT=${ROOT:-${TMPDIR:-/tmp}/bayesbundle-arm} SOURCE=$(realpath "${SOURCE:-.}")
export PYTHONPATH=$SOURCE
# Without bytecode, every emulated process would spend a minute on its imports.
unset PYTHONDONTWRITEBYTECODE
arm() { PYTHONPYCACHEPREFIX=$ROOT/bytecode XDG_CACHE_HOME=$ROOT/cache "$ROOT/python/bin/emulated" "$@"; }
# Numba is slow under qemu, so the host's numba emits aarch64 objects for the emulated Python.
cross() { [ -f "$1" ] || "${HOST_PYTHON:-python3}" -B -m tests.platforms.cross "$@"; }
case ${1:-} in
setup)
    # A copy of this script marks a setup that is complete and current.
    ! cmp -s "$0" "$ROOT/done" || exit 0
    command -v qemu-aarch64 >/dev/null || { apt-get update -qq; apt-get install -y -qq --no-install-recommends qemu-user; }
    [ -d "$ROOT/python" ] || CONDA_OVERRIDE_GLIBC=2.28 micromamba create -y -q -p "$ROOT/python" --platform linux-aarch64 -c conda-forge python=3.11 sysroot_linux-aarch64=2.28
    python3 -m pip install -q --upgrade --no-compile --no-warn-conflicts --target "$ROOT/python/lib/python3.11/site-packages" \
        --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 --platform manylinux2014_aarch64 \
        --python-version 3.11 --only-binary=:all: numba scipy pandas arviz h5netcdf h5py jinja2 loky matplotlib \
        corner platformdirs rich safetensors threadpoolctl tomli-w typer xarray pytest hypothesis
    # Without binfmt, no ARM program can start another. So Python is told that it is this script.
    cat >"$ROOT/python/bin/emulated" <<END
#!/bin/sh
exec qemu-aarch64 -cpu neoverse-n1 -0 "\$0" -L "$ROOT/python/aarch64-conda-linux-gnu/sysroot" "$ROOT/python/bin/python3.11" "\$@"
END
    chmod +x "$ROOT/python/bin/emulated"
    cp "$0" "$ROOT/done"
    ;;
kernels)
    read -r name baseline < <(arm -c 'from bayesbundle.native.archive import *; print(file_name(), *baseline())')
    cross "$ROOT/cache/bayesbundle/$name" aarch64-unknown-linux-gnu $baseline
    # These are for mach_o.py. Every Mac with an ARM processor has at least an M1.
    cross "$ROOT/cache/bayesbundle/mach-o/$name" arm64-apple-darwin23.0.0 apple-m1 ""
    ;;
*) arm "$@" ;;
esac
