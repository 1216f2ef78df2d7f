"""The models and tables that `new` and `import` write, for the user to edit."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.files import write_bytes, write_rows, write_text
from bayesbundle.runtime.folders import addition

EXAMPLES = ("decay", "sir", "lynx_hare", "dosing", "population", "indices", "delays", "curves")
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


@contextmanager
def _new_files(folder: Path, names: list[str]) -> Iterator[Path]:
    """Yield a folder to write these files in, so that they appear together. Replace no file."""
    with addition(folder) as staging:
        for path in (folder / name for name in names if (folder / name).exists()):
            raise InputError(
                f"{path}: this file exists already. Choose another folder, or move it."
            )
        yield staging


def write_example(name: str, folder: Path) -> list[Path]:
    """Copy an example into the folder, and return the paths of its model and its data."""
    key = name.casefold().replace("-", "_")
    if key not in EXAMPLES:
        raise InputError(f"there is no example {name!r}. Choose from: {', '.join(EXAMPLES)}.")
    example = Path(__file__).parent / "examples" / key
    with _new_files(folder, names := ["model.toml", "data.csv"]) as staging:
        for name in names:
            write_bytes(staging / name, (example / name).read_bytes())
    return [folder / name for name in names]


def write_import(file: Path, folder: Path) -> list[Path]:
    """Translate a file into the folder. Return the paths of the model and, for PEtab, the data."""
    import tomli_w

    from bayesbundle.data.layouts import is_summary
    from bayesbundle.model.model import spec_of

    spec = spec_of(file)
    if spec.translation is None:
        raise InputError(f"{file}: this is a model file already. Give a .xml, .yaml or .omex file.")
    data, remarks = spec.own_data, [*spec.translation.doubts, *spec.translation.obstacles]
    if data and (group := spec.group_column):
        # In a file, the rows of a group named "total" would be taken for a summary of the others.
        data = data | {group: [f"{group} {x}" if is_summary(x) else x for x in data[group]]}
    lines = [f"Translated from {file.name}.", *remarks]
    head = "".join(f"# {''.join(filter(str.isprintable, line))}\n" for line in lines)
    text = f"{head}\n{tomli_w.dumps(spec.tables)}{'' if data else _TO_ADD}"
    with _new_files(folder, names := ["model.toml", *["data.csv"] * bool(data)]) as staging:
        write_text(staging / "model.toml", text)
        if data:
            write_rows(staging / "data.csv", data, zip(*data.values(), strict=True))
    return [folder / name for name in names]
