"""`Model`, the public face of a model file."""

import copy
import os
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bayesbundle.expressions.from_sympy import check_arguments
from bayesbundle.formats.translate import translate
from bayesbundle.model.display import formulas, model_lines
from bayesbundle.model.spec import ModelSpec
from bayesbundle.model.tables import TABLES, read_tables
from bayesbundle.model.translated import doubts_of_translation
from bayesbundle.model.typed_dates import with_dates_as_times
from bayesbundle.ode import shipped
from bayesbundle.runtime import notebook
from bayesbundle.runtime.errors import InputError, InputWarning, place
from bayesbundle.runtime.types import PathLike

Table = Mapping[str, Any] | None


class Model:
    """Equations, priors and observations. Each argument is one table of the model file, as a dict.
    A formula is text, or a SymPy expression.

    Args:
        equations: Each state's derivative in time.
        initial: Each state's value at the start.
        priors: Each parameter's distribution.
        observations: Each measured column's distribution.
        constants: Known numbers.
        definitions: Names for expressions.
        time: The time's name, column, start, end and unit.
        groups: The column of subjects or experiments, and the priors of their own parameters.
        inputs: Measured functions of time.
        doses: Amounts added to states.
        data: How to read the table.
        implicit: Equations that are not solved for their derivatives.
        ranges: The box of inputs for `train`.
        training: Options for `train`.
        events: Conditions, and the states that they set.
        steady_start: The values that hold while the system first settles.
        nominal: Good guesses of parameters.
        scales: The parameters to show and maximise on a log scale.
        dimensions: The labels that each index runs over.
        history: Each delayed state's value before the start, as a formula in time.
        algebraic: States that make an expression zero.
        curves: Unknown functions.
        noise: Each state's process noise.
        derived: Numbers that sum a trajectory up, such as its peak.
        labels: The words and units that plots show for each name.

    Examples:
        >>> Model(equations={"x": "-k*x"}, initial={"x": 1}, priors={"k": "LogNormal(0, 1)"},
        ...       observations={"y": "Normal(x, 0.1)"})
    """

    def __init__(
        self,
        *,
        equations: Table = None,
        initial: Table = None,
        priors: Table = None,
        observations: Table = None,
        constants: Table = None,
        definitions: Table = None,
        time: Table = None,
        groups: Table = None,
        inputs: Table = None,
        doses: Table = None,
        data: Table = None,
        implicit: Table = None,
        ranges: Table = None,
        training: Table = None,
        events: Table = None,
        steady_start: Table = None,
        nominal: Table = None,
        scales: Table = None,
        dimensions: Table = None,
        history: Table = None,
        algebraic: Table = None,
        curves: Table = None,
        noise: Table = None,
        derived: Table = None,
        labels: Table = None,
    ) -> None:
        given = locals()
        tables = {key: given[key] for key in TABLES if given[key] is not None}
        for key, table in tables.items() if "sympy" in sys.modules else ():
            with place(f"model: [{key}]"):
                check_arguments(
                    table, str(time.get("name", "t")) if isinstance(time, Mapping) else "t"
                )
        with place("model"):
            tables = with_dates_as_times(tables)
        self._spec = ModelSpec(tables)

    @classmethod
    def from_file(cls, path: PathLike) -> "Model":
        """Read a model.

        Args:
            path: A TOML model file, an SBML file, a PEtab YAML file with its data, a COMBINE
                archive of either, or a shipped system's name: "oscillator", "rebound_pendulum",
                "fitzhugh_nagumo" or "three_body".
        """
        if translation := translate(path):
            spec = ModelSpec(translation.tables, str(path), translation)
            translation.doubts += doubts_of_translation(spec)
            for doubt in translation.doubts:
                warnings.warn(doubt, InputWarning, stacklevel=2)
            return model_of(spec)
        tables = read_tables(shipped.find(path, shipped.MODELS, ".toml"))
        with place(str(path)):
            tables = with_dates_as_times(tables)
        return model_of(ModelSpec(tables, str(path), folder=Path(path).parent))

    @classmethod
    def from_function(cls, f: Any, *, initial: Mapping[str, Any], **tables: Any) -> "Model":
        """Make a model from rates that are written in torch. They become formulas, so the model and
        its results hold no code.

        Args:
            f: A function or module that is called as `f(t, state, **parameters)`, with a flat
                state. A module's attribute is a parameter too, if a table gives it a prior or a
                value. Its other weights stay as they are.
            initial: Each state's value at the start, in the order of `state`.
            **tables: The other tables, as for `Model`.
        """
        from bayesbundle.model.from_function import tables_with_rates

        with place("from_function"):
            return cls(**tables_with_rates(f, initial, tables))

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names in the order of `[equations]`, which is that of a bundle's last
        axis. Algebraic states come after those."""
        return self._spec.system.visible_states

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names that have priors."""
        return tuple(self._spec.priors)

    def to_dict(self) -> dict[str, Any]:
        """The tables. `Model(**model.to_dict())` is a copy, without a PEtab problem's data."""
        return copy.deepcopy(self._spec.tables)

    def __repr__(self) -> str:
        spec = self._spec
        lines = model_lines(spec)
        lines += [f"{key} from {low:g} to {high:g}" for key, (low, high) in spec.ranges.items()]
        return "\n  ".join(["Model", *lines])

    def _repr_html_(self) -> str:
        parts = formulas(self._spec)
        return notebook.block(x for k in parts for x in (*notebook.paragraphs([k], "b"), *parts[k]))


def model_of(spec: ModelSpec) -> Model:
    model = Model.__new__(Model)
    model._spec = spec
    return model


def spec_of(model: Model | PathLike) -> ModelSpec:
    """Return the ModelSpec of a Model, or of the model file at a path."""
    if isinstance(model, str | os.PathLike):
        model = Model.from_file(model)
    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}. Pass a Model or a file's path.")
    return model._spec
