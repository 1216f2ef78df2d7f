"""The four example systems that ship in the package, which users can ask for by name."""

import os
from pathlib import Path

from bayesbundle.runtime.types import PathLike

# Each name has a model file in `MODELS`.
SYSTEMS = ("oscillator", "rebound_pendulum", "fitzhugh_nagumo", "three_body")
MODELS = Path(__file__).parent / "systems"


def find(path: PathLike, folder: Path, suffix: str) -> PathLike:
    """Return the shipped file if `path` names a system and no file of the user's, else `path`."""
    name = os.fspath(path)
    return folder / f"{name}{suffix}" if name in SYSTEMS and not os.path.isfile(name) else path
