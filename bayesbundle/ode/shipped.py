"""The paper's systems, which ship in the package and go by name."""

import os
from pathlib import Path

from bayesbundle.runtime.types import PathLike

SYSTEMS = ("oscillator", "rebound_pendulum", "fitzhugh_nagumo", "three_body")
MODELS = Path(__file__).parent / "systems"


def find(path: PathLike, folder: Path, suffix: str) -> PathLike:
    """The shipped file if `path` is a system's name and no file of the user's."""
    name = os.fspath(path)
    return folder / f"{name}{suffix}" if name in SYSTEMS and not os.path.isfile(name) else path
