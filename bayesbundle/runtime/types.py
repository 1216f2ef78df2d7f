"""Type aliases shared by every layer."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

# --help needs this module, and should not wait for NumPy.
if TYPE_CHECKING:
    import numpy as np

    Array: TypeAlias = np.ndarray[Any, Any]
else:
    Array = Any
Arrays: TypeAlias = dict[str, Array]
# A NumPy array or a torch tensor. Naming torch here would import it.
Tensor: TypeAlias = Any
PathLike: TypeAlias = str | os.PathLike[str]
# A callback that takes a stage's name and the share of it that is done.
Progress: TypeAlias = Callable[[str, float], None]


class KeptOnWorkers:
    """A cluster's worker unpacks such an object once, and gives the same one to every job. That
    matters where compiled code is cached by object."""


class Stage(str):
    """A stage's name, with what else a display may show."""

    detail: str
    seconds_left: float | None

    def __new__(cls, name: str, detail: str = "", seconds_left: float | None = None) -> "Stage":
        stage = super().__new__(cls, name)
        stage.detail, stage.seconds_left = detail, seconds_left
        return stage


def silent(stage: str, done: float) -> None:
    """The `Progress` that shows nothing."""


# Figures can be written in these formats.
FIGURE_FORMATS = ("png", "pdf", "svg")
