"""The models and tables that `new` and `import` write, for the user to edit."""

from pathlib import Path

from bayesbundle._errors import InputError
from bayesbundle._files import make_folder, write_bytes, write_rows, write_text

EXAMPLES = ("decay", "sir", "lynx_hare", "dosing", "population")
_TO_ADD = """
# To fit it, move each unknown from [constants] to [priors], and say what was measured:
#
# [priors]
# k = "LogNormal(log(0.5), 1)"
# sigma = "HalfNormal(1)"
#
# [observations]
# column = "Normal(state, sigma)"
"""


def _new_paths(folder: Path, *names: str) -> list[Path]:
    paths = [folder / name for name in names]
    for path in filter(Path.exists, paths):
        raise InputError(f"{path}: this file exists already. Choose another folder, or move it.")
    make_folder(folder)
    return paths


def write_example(name: str, folder: Path) -> list[Path]:
    """The paths of the model and the data."""
    key = name.casefold().replace("-", "_")
    if key not in EXAMPLES:
        raise InputError(f"there is no example {name!r}. Choose from: {', '.join(EXAMPLES)}.")
    paths = _new_paths(folder, "model.toml", "data.csv")
    for path in paths:
        write_bytes(path, (Path(__file__).parent / "examples" / key / path.name).read_bytes())
    return paths


def write_import(file: Path, folder: Path) -> list[Path]:
    """The paths of the model and, for PEtab, the data."""
    import tomli_w

    from bayesbundle.model.model import spec_of

    spec = spec_of(file)
    if spec.translation is None:
        raise InputError(f"{file}: this is a model file already. Give a .xml or .yaml file.")
    data, remarks = spec.own_data, [*spec.translation.doubts, *spec.translation.obstacles]
    paths = _new_paths(folder, "model.toml", *["data.csv"] * bool(data))
    lines = [f"Translated from {file.name}.", *remarks]
    head = "".join(f"# {''.join(filter(str.isprintable, line))}\n" for line in lines)
    if data:
        write_rows(paths[1], data, zip(*data.values(), strict=True))
    write_text(paths[0], f"{head}\n{tomli_w.dumps(spec.tables)}{'' if data else _TO_ADD}")
    return paths
