"""Public names that are imported on first use, so that nobody waits for torch needlessly."""

import ast
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any


def exports(
    package: str, file: str
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's `__all__`, `__getattr__` and `__dir__`. Its public names are those that
    its `file` imports under `if TYPE_CHECKING`, so type checkers and Python read the same list."""
    (block,) = (x for x in ast.parse(Path(file).read_bytes()).body if isinstance(x, ast.If))
    imports = (x for x in block.body if isinstance(x, ast.ImportFrom))
    homes = {alias.name: str(x.module) for x in imports for alias in x.names}

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if homes[name] == package:
            return importlib.import_module(f"{package}.{name}")
        return getattr(importlib.import_module(homes[name]), name)

    return sorted(homes), get, lambda: sorted(homes)
