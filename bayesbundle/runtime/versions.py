"""The versions of Python and of the libraries that a result was made with."""

import functools
import importlib.metadata
import platform

_LIBRARIES = ("bayesbundle", "numpy", "scipy", "numba", "torch", "pyro-ppl", "emcee", "arviz")


@functools.cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for library in _LIBRARIES:
        try:
            found[library] = importlib.metadata.version(library)
        except importlib.metadata.PackageNotFoundError:
            continue
    return found
