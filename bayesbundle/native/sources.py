"""The source code on which the kernels' machine code depends.

Numba compiles the value of a global into a kernel. So a kernel depends on every module that its
file imports, directly or through others, but not on their comments, docstrings or formatting.
"""

import ast
import contextlib
import hashlib
import json
from importlib.util import resolve_name
from pathlib import Path

PACKAGE = Path(__file__).parent.parent
# Parsing the sources would cost every process 0.2 s, so this file keeps the result for each
# version of a source. Installing writes it, and an edit updates it.
_PARSED = PACKAGE / "kernel-sources.json"


def kernel_files() -> list[Path]:
    # On some drives, macOS keeps a file's attributes beside it, in `._` and its name.
    return sorted(x for x in PACKAGE.rglob("*kernel.py") if not x.name.startswith("."))


def module_name(path: Path) -> str:
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


def digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _parse(module: str, text: bytes) -> list[str]:
    """Return a digest of a module's code, followed by every dotted name that it imports."""
    tree, names = ast.parse(text), []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            names += [origin, *(f"{origin}.{alias.name}" for alias in node.names)]
        elif isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            node.body = node.body[1:] if ast.get_docstring(node) else node.body
    return [digest((module, ast.dump(tree))), *names]


def source_digest() -> str:
    """Return a digest of the code of the kernels and of all the modules that they import."""
    known, parsed, paths, seen = {}, {}, kernel_files(), set[str]()
    with contextlib.suppress(OSError, ValueError):
        known = json.loads(_PARSED.read_bytes())
    # The list grows as imports are found.
    for path in paths:
        module, text = module_name(path), path.read_bytes()
        key = digest((module, hashlib.sha256(text).digest()))
        _, *names = parsed[key] = known.get(key) or _parse(module, text)
        for name in {x for x in names if x.partition(".")[0] == PACKAGE.name} - seen:
            seen.add(name)
            stem = PACKAGE.parent.joinpath(*name.split("."))
            files = (stem.with_suffix(".py"), stem / "__init__.py")
            paths += [file for file in files if file.is_file()]
    if parsed != known:
        with contextlib.suppress(OSError):
            _PARSED.write_text(json.dumps(parsed))
    return digest(sorted(code for code, *_ in parsed.values()))
