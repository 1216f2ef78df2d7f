"""`python -m bayesbundle.native.compile FOLDER` prints the name of the kernels' archive. If the
folder does not hold that archive yet, it first compiles every kernel into it, on all cores.

This runs while the package is built, so it and the kernels may import only numba and NumPy.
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

from bayesbundle.native.archive import file_name, read
from bayesbundle.native.kernels import entry
from bayesbundle.native.sources import kernel_files, module_name
from bayesbundle.runtime.files import atomic
from bayesbundle.runtime.threads import core_count

# Every worker compiles the functions that files share, so more workers would gain nothing.
_MAX_WORKERS = 8


def _objects_of(path: Path) -> dict[str, bytes]:
    name = module_name(path)
    entries = [x for x in vars(importlib.import_module(name)).values() if isinstance(x, entry)]
    return {x.name: x.compile() for x in entries if x.name.startswith(f"{name}.")}


def write_archive(path: Path) -> None:
    with multiprocessing.Pool(min(core_count(), _MAX_WORKERS)) as pool:
        # An exception leaves this block and so ends the workers, which a plain SIGTERM would not.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        files = pool.map(_objects_of, kernel_files(), chunksize=1)
    with atomic(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for objects in files:
            for name, code in objects.items():
                # A ZipInfo has a fixed date, so the same source gives the same archive.
                archive.writestr(zipfile.ZipInfo(name), code, zipfile.ZIP_DEFLATED)


if __name__ == "__main__":
    if not read(path := Path(sys.argv[1], file_name())):
        write_archive(path)
    print(path.name)
