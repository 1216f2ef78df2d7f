"""The choice of a reader, by a file's ending."""

import importlib.util
from pathlib import Path

from bayesbundle.formats.translation import Translation
from bayesbundle.runtime.errors import InputError, place
from bayesbundle.runtime.types import PathLike

_SBML = (".xml", ".sbml")
_PETAB = (".yaml", ".yml")


def translate(path: PathLike) -> Translation | None:
    """Translate an SBML or PEtab file. Return None for any other, which is then a model file."""
    path, translation = Path(path), Translation()
    suffix = path.suffix.lower()
    if suffix not in _SBML + _PETAB:
        return None
    if not all(map(importlib.util.find_spec, ("libsbml", "petab")[: 1 + (suffix in _PETAB)])):
        raise InputError(
            f"{path}: SBML and PEtab need two more libraries. In bayesbundle's clone, run: "
            "pip install '.[petab]'"
        )
    if suffix in _PETAB:
        from bayesbundle.formats.petab_problem import PetabProblem

        PetabProblem(path, translation).finish()
    else:
        from bayesbundle.formats.lowering import Lowering, Setting
        from bayesbundle.formats.sbml import read_sbml

        network = read_sbml(path, translation)
        with place(str(path)):
            translation.tables = Lowering(network, Setting()).tables()
    return translation
