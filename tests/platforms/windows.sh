#!/bin/bash
# Windows x86-64 Python under Debian's wine, on a clone's source. As root, on Debian 12.
#   windows.sh setup                      once; EXTRA adds wheels; for Pyro:
#       EXTRA="torch==2.13.0 pyro-ppl pyro-api opt_einsum tqdm fsspec networkx"
#   windows.sh -m bayesbundle fit ...     any arguments of python.exe
# SOURCE is the clone (default: the current directory), ROOT the place for the rest.
set -euo pipefail
ROOT=${ROOT:-${TMPDIR:-/tmp}/bayesbundle-windows} SOURCE=$(realpath "${SOURCE:-.}")
z() { echo "Z:${1//\//\\}"; }
export WINEPREFIX=$ROOT/prefix WINEDEBUG=-all WINEPATH="$(z "$ROOT/python");$(z "$ROOT/python/Library/bin")"
# Wine 8's own ucrtbase lacks crealf, which NumPy needs. conda-forge ships Microsoft's.
export WINEDLLOVERRIDES="mscoree,mshtml=;ucrtbase=n,b;winedbg.exe=d"
# Torch's OpenMP would ask for NUMA nodes, which wine 8 does not implement.
export KMP_AFFINITY=disabled
if [ "${1:-}" = setup ]; then
    # A copy of this script marks a setup that is complete and current.
    [ -n "${EXTRA:-}" ] || ! cmp -s "$0" "$ROOT/done" || exit 0
    mkdir -p "$ROOT"
    command -v wine >/dev/null || { apt-get update -qq; apt-get install -y -qq --no-install-recommends wine64 wine; }
    [ -d "$ROOT/python" ] || CONDA_OVERRIDE_WIN=10 micromamba create -y -q -p "$ROOT/python" --platform win-64 -c conda-forge python=3.11
    # pip reads markers for this machine, so Windows's own needs (colorama, tzdata) are named.
    python3 -m pip download -q -d "$ROOT/wheels" --platform win_amd64 --python-version 3.11 --only-binary=:all: \
        numba scipy pandas xarray arviz corner emcee h5netcdf h5py jinja2 loky matplotlib openpyxl \
        platformdirs rich safetensors sympy threadpoolctl tomli-w typer colorama tzdata filelock pytest hypothesis
    # Without dependencies, or pip would look for torch's Linux ones.
    [ -z "${EXTRA:-}" ] || python3 -m pip download -q -d "$ROOT/wheels" --platform win_amd64 --python-version 3.11 --only-binary=:all: --no-deps $EXTRA
    for wheel in "$ROOT"/wheels/*.whl; do unzip -q -n "$wheel" -d "$ROOT/python/Lib/site-packages" -x 'torch/include/*' '*.lib' 2>/dev/null || [ $? = 11 ]; done
    wineboot -i >/dev/null 2>&1
    wine winecfg -v win10 2>&1 | cat
    # Rust extensions (pydantic, safetensors) import a DLL that wine 8 lacks. This one forwards.
    printf 'LIBRARY bcryptprimitives.dll\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n' >"$ROOT/random.def"
    ld -m i386pep --shared -e 0 "$ROOT/random.def" -o "$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll"
    cp "$0" "$ROOT/done"
    exit
fi
export PYTHONPATH=$(z "$SOURCE") PYTHONPYCACHEPREFIX=$(z "$ROOT/bytecode")
# Without bytecode, every process would compile all that it imports.
unset PYTHONDONTWRITEBYTECODE
# Through pipes, which wine always gives Python as valid handles.
wine "$ROOT/python/python.exe" "$@" </dev/null 2>&1 | cat
