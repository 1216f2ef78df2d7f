"""Reading text whatever its encoding, and writing files whole or not at all."""

import codecs
import csv
import errno
import itertools
import json
import math
import os
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import PathLike

_SCRATCH = "bayesbundle"
# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Return the text with Unix line ends. Bytes that have no byte order mark and are not UTF-8 are
    read as Windows-1252."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and 10 * raw[:200].count(0) > len(raw[:200]):
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}. Use a name such as 'cp1251'.") from None
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"this is not {encoding} text. Save it as UTF-8.") from None
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("this is not a text file. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def is_unicode(raw: bytes) -> bool:
    """Return whether `decode` can read these bytes without guessing a code page."""
    return b"\0" in raw[:200] or raw.decode("utf-8", "ignore").encode() == raw


def _has_ended(process: int) -> bool:
    """Return whether a process is known to be gone."""
    if sys.platform == "win32":
        # There, `os.kill` has no signal that only asks.
        import _winapi

        try:
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, process)
        except OSError as error:
            return error.errno == errno.EINVAL
        try:
            return _winapi.WaitForSingleObject(handle, 0) == _winapi.WAIT_OBJECT_0
        finally:
            _winapi.CloseHandle(handle)
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _remove_abandoned(folder: Path) -> None:
    """Remove the scratch files of processes that were killed while they wrote."""
    for path in folder.glob(f".{_SCRATCH}-*"):
        with suppress(PermissionError, ValueError, OverflowError):
            if _has_ended(int(path.name.split("-")[1])):
                path.unlink(missing_ok=True)


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f".{_SCRATCH}-{os.getpid()}-{uuid.uuid4().hex[:8]}{path.suffix}")


def is_open_elsewhere(path: Path) -> bool:
    """Return whether a file cannot be replaced because a program has it open, as only Windows
    forbids. Renaming it to its own name shows that, and changes nothing."""
    try:
        if os.name == "nt" and path.is_file():
            os.rename(path, path)
    except PermissionError:
        return True
    return False


def make_folder(path: PathLike) -> Path:
    """Create an output folder and try it, so that a bad path fails before the work does."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
        # On Windows, `tempfile` would try new names for ever in a folder that cannot be written.
        (trial := _scratch_beside(Path(path, "trial"))).touch(exist_ok=False)
        trial.unlink()
        _remove_abandoned(Path(path))
    except OSError as error:
        raise InputError(
            f"{path}: cannot write into this folder ({error.strerror}). Choose another."
        ) from None
    return Path(path)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has succeeded."""
    path = Path(path)
    scratch = _scratch_beside(path)
    try:
        yield scratch
        os.replace(scratch, path)
    except OSError as error:
        if is_open_elsewhere(path):
            raise InputError(f"{path}: this is open in another program. Close it.") from None
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Free some space or choose another path."
        ) from None
    finally:
        if os.path.exists(scratch):
            scratch.unlink()


def check_format(version: object, newest: int) -> None:
    if isinstance(version, int) and version > newest:
        raise InputError(
            f"this file has format {version} and this version of bayesbundle reads up to "
            f"{newest}. Upgrade bayesbundle."
        )


def write_bytes(path: PathLike, content: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def write_json(path: PathLike, content: Any) -> None:
    write_text(path, json.dumps(_strict(content), indent=2, ensure_ascii=False) + "\n")


def _strict(value: Any) -> Any:
    """Replace NaN and infinity with None, since JSON has neither."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_rows(path: PathLike, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a CSV file. Text that a spreadsheet would run gets a leading quote."""
    with atomic(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as stream:
        lines = itertools.chain([header], rows)
        csv.writer(stream, lineterminator="\n").writerows(map(inert, line) for line in lines)


def flat(frame: Any) -> Any:
    """Return a DataFrame with its index as columns, if that has names, and with any dates as
    text."""
    frame = frame.reset_index(drop=not any(frame.index.names))
    dated = [key for key, kind in frame.dtypes.items() if kind.kind == "M"]
    return frame.astype(dict.fromkeys(dated, str))


def write_csv(path: PathLike, frame: Any) -> None:
    """Write a DataFrame's columns."""
    write_rows(path, frame.columns, frame.itertuples(index=False, name=None))


def inert(cell: Any) -> Any:
    """Return a cell as CSV should hold it: NaN as empty, and a would-be formula after a quote."""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else float(cell)
    if not isinstance(cell, str) or not cell.startswith(("=", "+", "-", "@", "\t", "\r")):
        return cell
    return cell if cell[1:].replace(".", "", 1).isdigit() and cell[0] == "-" else "'" + cell
