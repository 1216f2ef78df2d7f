"""`Bundle`, the public face of a trained network."""

import copy
import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayesbundle.bundle import audit, file
from bayesbundle.bundle.bound import SAFETY, measured_bound, papers_bound
from bayesbundle.bundle.core import BundleCore, allowed_times
from bayesbundle.bundle.forms import Basis
from bayesbundle.expressions.arrays import to_numpy
from bayesbundle.ode import shipped
from bayesbundle.ode.display import Equations, system_formulas, system_lines
from bayesbundle.ode.system import System
from bayesbundle.runtime import notebook
from bayesbundle.runtime.errors import InputError, check_choice, check_known, refusing
from bayesbundle.runtime.files import write_bytes, write_text
from bayesbundle.runtime.types import Array, PathLike, Tensor

ENGINES = ("bundle", "solver")
# The paper's bound says nothing if it is this many times the largest error that was measured.
_USEFUL_BOUND = 1e4
_NUMBERS = (float, int, np.ndarray, np.generic, list, tuple)
# For more times and inputs than this, torch's threads outweigh its overhead.
_FEW_NUMBERS = 20_000


class Bundle:
    """One network for all solutions of an ODE over a region of inputs. Get one from `train`, `fit`
    or `Bundle.load`, and call it as in `bundle(t, k=..., x0=...)`."""

    def __init__(self, core: BundleCore) -> None:
        self._core = core

    @classmethod
    def load(cls, path: PathLike) -> "Bundle":
        """Read a bundle.

        Args:
            path: Its file, or a shipped bundle's name: "oscillator", "rebound_pendulum",
                "fitzhugh_nagumo" or "three_body".
        """
        return cls(file.load(shipped.find(path, Path(__file__).parent / "trained", ".safetensors")))

    def save(self, path: PathLike) -> None:
        """Write the weights, with the equations, region and measured error.

        Args:
            path: The safetensors file to write.
        """
        file.save(self._core, path)

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names, in the order of a result's last axis."""
        return self._core.system.visible_states

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs, all of which a call must give."""
        return self._core.system.inputs

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Each input's extent. A bundle from `fit` covers only an ellipsoid within this box."""
        return dict(self._core.region.ranges)

    @property
    def time_span(self) -> tuple[float, float]:
        """The first and the last time that the bundle covers."""
        system = self._core.system
        return system.clock(system.start), system.clock(self._core.end)

    @property
    def form(self) -> str:
        """How the network gives a function of time: "basis" or "pointwise"."""
        return "basis" if isinstance(self._core.form, Basis) else "pointwise"

    @property
    def error(self) -> dict[str, dict[str, float]]:
        """Per state, the `mean`, `p99` and `max` of the absolute error against the solver, on
        held-out points drawn uniformly from the region and the time span."""
        return copy.deepcopy(self._core.error)

    @property
    def problems(self) -> list[str]:
        """What went wrong in training, if anything did."""
        return list(self._core.training.get("problems", []))

    def error_bound(self, t: Any) -> Array:
        """Return a bound on the Euclidean error at each time, anywhere in the region.

        It is the smaller of two estimates. One is the paper's, (ε / L) (exp(L (t - start)) - 1).
        That says nothing if errors can grow fast or the rates jump. The other is twice the largest
        error that a search with the solver finds up to that time, which takes a moment at first.

        Args:
            t: Times within the time span.
        """
        core, times = self._core, self._core.system.clock(np.asarray(t, float))
        if not np.all((times >= core.system.start) & (times <= core.end)):
            raise InputError(f"t is outside the time span, {self.time_span}. Ask within it.")
        measured = measured_bound(core, times)
        # The paper's constants come from a sample, and the errors that were found may refute them.
        return np.maximum(np.minimum(papers_bound(core, times), measured), measured / SAFETY)

    def to_torch(self) -> Any:
        """Return a plain `torch.nn.Module` in float64, which follows `.to(device)` and its dtype.

        It maps times (n,) and inputs (n, k), in the order of `inputs`, to states (n, states). They
        are NaN outside the region or the time span.
        """
        from bayesbundle.bundle.export.module import BundleModule

        return BundleModule(self._core)

    def export(self, path: PathLike) -> None:
        """Write the bundle for use without this package, with its names, region and error.

        Args:
            path: An `.onnx` model, or a `.c` file that needs only the maths library.
        """
        if (kind := Path(path).suffix.lower()) == ".onnx":
            from bayesbundle.bundle.export.onnx_model import onnx_bytes

            write_bytes(path, onnx_bytes(self._core))
        elif kind == ".c":
            from bayesbundle.bundle.export.c_source import c_text

            write_text(path, c_text(self._core))
        else:
            raise InputError(f"{path}: this ends in neither .onnx nor .c. Choose one of those.")

    def contains(self, /, **inputs: Any) -> Array:
        """Return whether each point lies in the region.

        Args:
            **inputs: A value for each input. They broadcast.
        """
        stacked = stack_inputs(self._core.system, inputs)
        return self._core.region.contains(to_numpy(stacked))

    def __call__(self, t: Any, /, **inputs: Any) -> Tensor:
        """Return the states as a tensor (..., times, states), differentiable in all arguments.

        Args:
            t: Times within the time span.
            **inputs: A value for each input. They broadcast.

        Raises:
            InputError: Outside the region or the time span.
        """
        from bayesbundle.expressions.tensors import look_at

        core, system = self._core, self._core.system
        if not audit.current.get() and (quick := _without_autograd(core, t, inputs)) is not None:
            return quick
        stacked = stack_inputs(system, inputs)
        times = as_times(t, system, core.end, stacked)
        if audit.current.get():
            from bayesbundle.bundle.flow_tensors import system_states

            return as_shown(system_states(system, core.schedule, times, core, stacked), system)
        look_at(stacked, functools.partial(check_inside, core))
        return as_shown(core.at(times)(stacked), system)

    def __repr__(self) -> str:
        equations = (f"  {line}" for line in system_lines(Equations.of(self._core.system)))
        return "\n".join([self._title(), *equations, *self._facts()])

    def _repr_html_(self) -> str:
        parts = system_formulas(Equations.of(self._core.system))
        formulas = (x for lines in parts.values() for x in lines)
        facts = notebook.paragraphs(["\n".join(self._facts())], "pre")
        return notebook.block([*notebook.paragraphs([self._title()], "b"), *formulas, *facts])

    def _title(self) -> str:
        return f"Bundle: {self.form} form, {self._core.network.size:,} weights"

    def _facts(self) -> list[str]:
        core = self._core
        system, (start, end) = core.system, self.time_span
        shape = "a box" if core.region.is_box else "an ellipsoid within these ranges"
        lines = [f"Region: {shape}", f"  {system.time}: {start:g} to {end:g}"]
        lines += [f"  {key}: {low:.6g} to {high:.6g}" for key, (low, high) in self.ranges.items()]
        lines += ["Absolute error against the solver: mean, 99th percentile, maximum"]
        for state, error in core.error.items():
            lines += [f"  {state}: {error['mean']:.2g}, {error['p99']:.2g}, {error['max']:.2g}"]
        record = core.training
        largest = max((error["max"] for error in core.error.values()), default=0)
        if (bound := papers_bound(core, np.array(core.end))) < _USEFUL_BOUND * largest:
            lines += [f"The paper's error bound is {bound:.2g}. Its constants are estimates."]
        else:
            lines += ["The paper's error bound says nothing here. error_bound gives estimates."]
        if record.get("unsolved_share"):
            lines += [
                f"The solver fails in {record['unsolved_share']:.1%} of the region, and the "
                "bundle's answers there mean nothing."
            ]
        if "steps" in record:
            lines += [f"Trained by the {record['method']} method in {record['steps']:,} steps."]
        return lines + self.problems


@functools.lru_cache(maxsize=16)
def _states_at(core: BundleCore, times: bytes) -> Callable[[Array], Array]:
    return core.at(np.frombuffer(times))


def _without_autograd(core: BundleCore, t: Any, inputs: Mapping[str, Any]) -> Tensor | None:
    """Return the states by NumPy, which is several times quicker for a few points. Return None if
    any argument is a tensor, or is at fault."""
    import torch

    system, given = core.system, (t, *inputs.values())
    if inputs.keys() != set(system.inputs) or not all(isinstance(x, _NUMBERS) for x in given):
        return None
    try:
        times = system.clock(np.array(t, float, ndmin=1))
        stacked = np.stack(
            np.broadcast_arrays(*(np.asarray(inputs[x], float) for x in system.inputs)), -1
        )
    except (TypeError, ValueError, RuntimeError):
        return None
    if times.ndim > 1 or not 0 < times.size * stacked.size <= _FEW_NUMBERS:
        return None
    if not (
        system.start <= times.min() <= times.max() <= core.end
        and core.region.contains(stacked).all()
    ):
        return None
    return torch.from_numpy(as_shown(_states_at(core, times.tobytes())(stacked), system))


def bundle_core(bundle: Bundle | PathLike, system: System | None = None) -> BundleCore:
    """Return what a Bundle wraps, reading it first if it is a path. Refuse one that was not made
    for `system`, if that is given."""
    where = "bundle"
    if isinstance(bundle, str | os.PathLike):
        where, bundle = os.fspath(bundle), Bundle.load(bundle)
    if not isinstance(bundle, Bundle):
        raise InputError(f"bundle is a {type(bundle).__name__}. Pass a Bundle or a file's path.")
    if system and system.noise:
        raise InputError(f"{where}: a bundle holds no [noise]. Leave the bundle out.")
    difference = system and system.difference(bundle._core.system)
    if difference:
        raise InputError(
            f"{where}: this bundle was made for another model, in which {difference}. "
            "Leave the bundle out, and a new one is trained."
        )
    return bundle._core


def given_bundle(
    bundle: Bundle | PathLike | None, system: System, engine: str = "bundle"
) -> BundleCore | None:
    """Check the options `bundle` and `engine`, and return the bundle that the user gave, if any."""
    check_choice("engine", engine, ENGINES)
    if bundle is not None and engine == "solver":
        raise InputError("the solver engine uses no bundle. Leave out one of the two options.")
    return None if bundle is None else bundle_core(bundle, system)


def stack_inputs(system: System, inputs: Mapping[str, Any]) -> Tensor:
    """Check the inputs' names, and broadcast them into a float64 tensor (..., system.inputs)."""
    import torch

    for key in inputs:
        check_known(key, system.inputs, f"the bundle has no input {key!r}.")
    for key in system.inputs:
        if key not in inputs:
            raise InputError(f"the input {key!r} is missing. Give: {', '.join(system.inputs)}.")
    tensors = [as_tensor(inputs[key], key) for key in system.inputs]
    if not tensors:
        return torch.zeros(0, dtype=torch.float64)
    device = next((t.device for t in tensors if t.device.type != "cpu"), "cpu")
    try:
        return torch.stack(torch.broadcast_tensors(*(t.to(device) for t in tensors)), -1)
    except RuntimeError:
        shapes = ", ".join(f"{k} {tuple(t.shape)}" for k, t in zip(system.inputs, tensors))  # noqa: B905
        raise InputError(f"the inputs' shapes do not broadcast: {shapes}. Reshape them.") from None


def as_tensor(value: Any, what: str) -> Tensor:
    import torch

    with refusing(f"{what} must be a number or an array of numbers.", TypeError, ValueError):
        return (value if torch.is_tensor(value) else torch.tensor(np.array(value, float))).double()


def as_shown(states: Tensor, system: System) -> Tensor:
    """Return the states (..., states) without the hidden ones."""
    count = len(system.visible_states)
    return states if count == len(system.states) else states[..., :count]


def as_times(t: Any, system: System, end: float, model: Tensor = None) -> Tensor:
    """Return t on the system's clock, as a flat float64 tensor on the device of `model`. Refuse
    times before its start or after `end`."""
    from bayesbundle.expressions.tensors import look_at

    times = as_tensor(t, "t")
    if times.ndim > 1 or not times.numel():
        raise InputError(f"t has shape {tuple(times.shape)}. Give a time or a flat list of times.")
    times, span = system.clock(times.reshape(-1)), (system.start, end)
    look_at(times, functools.partial(_check_times, system, span))
    times = times + (times.clamp(*span) - times).detach()
    return times if model is None else times.to(model.device)


def _check_times(system: System, span: tuple[float, float], values: Array) -> None:
    (start, end), (first, last) = span, allowed_times(*span)
    for time in values[~((values >= first) & (values <= last) & np.isfinite(values))]:
        time, start, end = map(system.clock, (time, start, end))
        raise InputError(
            f"t = {time:g} is outside the time span, {start:g} to {end:g}. Ask within it, or "
            "train a bundle with another [time] start or end."
        )


def check_inside(core: BundleCore, inputs: Array) -> None:
    """Refuse inputs outside the bundle's region, and name the one at fault if there is one."""
    region = core.region
    outside = inputs[~region.contains(inputs)]
    if not len(outside):
        return
    point = dict(zip(region.names, outside[0], strict=True))
    remedy = "Train a bundle with wider [ranges]."
    for key, (low, high) in region.ranges.items():
        slack = 1e-6 * (high - low)
        if not low - slack <= point[key] <= high + slack:
            raise InputError(
                f"{key} = {point[key]:g} is outside the bundle's range, "
                f"{low:g} to {high:g}. {remedy}"
            )
    ranges = region.ranges.items()
    shown = ", ".join(f"{k} = {point[k]:g} ({low:.4g} to {high:.4g})" for k, (low, high) in ranges)
    raise InputError(f"together, {shown} are outside the bundle's region. {remedy}")
