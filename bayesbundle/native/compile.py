"""`python -m bayesbundle.native.compile FOLDER` compiles every kernel, on all cores, into an
archive, unless that is there already, and prints its name.

It runs while the package is built, so it and the kernels may import only numba and NumPy.
"""

import importlib
import multiprocessing
import os
import signal
import sys
import zipfile
from pathlib import Path

# Numba would optimise each function anew inside every caller. `optimised_object` does it once.
os.environ["NUMBA_OPT"] = "0"

from bayesbundle.native.archive import PACKAGE, file_name, kernel_files, read
from bayesbundle.native.kernels import entry
from bayesbundle.runtime.files import atomic
from bayesbundle.runtime.threads import core_count

# Each compiles again the functions that files share, so more would gain nothing.
_MOST_WORKERS = 8


def _objects_of(path: Path) -> dict[str, bytes]:
    name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    entries = [x for x in vars(importlib.import_module(name)).values() if isinstance(x, entry)]
    return {x.name: x.compile() for x in entries if x.name.startswith(f"{name}.")}


def _write(path: Path) -> None:
    with multiprocessing.Pool(min(core_count(), _MOST_WORKERS)) as pool:
        # So that the workers end too.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        files = pool.map(_objects_of, kernel_files(), chunksize=1)
    with atomic(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
        for objects in files:
            for name, code in objects.items():
                archive.writestr(name, code)


if __name__ == "__main__":
    if not read(path := Path(sys.argv[1], file_name())):
        _write(path)
    print(path.name)
