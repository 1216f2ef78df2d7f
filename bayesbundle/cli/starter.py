"""The commented models and tables that `new` writes."""

from pathlib import Path

from bayesbundle._errors import InputError
from bayesbundle._files import make_folder, write_bytes

EXAMPLES = ("decay", "sir", "lynx_hare", "dosing")


def write_example(name: str, folder: Path) -> list[Path]:
    """The paths of the model and the data."""
    key = name.casefold().replace("-", "_")
    if key not in EXAMPLES:
        raise InputError(f"there is no example {name!r}. Choose from: {', '.join(EXAMPLES)}.")
    paths = [folder / "model.toml", folder / "data.csv"]
    for path in filter(Path.exists, paths):
        raise InputError(f"{path}: this file exists already. Choose another folder, or move it.")
    make_folder(folder)
    for path in paths:
        write_bytes(path, (Path(__file__).parent / "examples" / key / path.name).read_bytes())
    return paths
