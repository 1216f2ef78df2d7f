"""How to train: the options, their defaults, and the paper's recipes."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayesbundle.bundle.network import ACTIVATIONS
from bayesbundle.model.tables import TRAINING_OPTIONS
from bayesbundle.runtime.errors import InputError, check_choice, check_count, check_known

_CHOICES = {
    "method": ("solver", "residual"),
    "form": ("basis", "pointwise"),
    "activation": ACTIVATIONS,
    "ramp": ("exponential", "linear"),
    "loss": ("propagated", "plain"),
    "optimiser": ("soap", "adam"),
}
# Larger values would exhaust memory, and are more likely slips.
_MOST = {"width": 2048, "depth": 64, "terms": 2048, "batch": 1_000_000}
_RESIDUAL_ONLY = ("loss", "decay", "curriculum", "lead")


@dataclass(frozen=True)
class Phase:
    """A stretch of Adam's schedule. `until` and `patience` are shares of the whole run. The rate
    halves, down to `least`, whenever the loss has not halved for `patience`."""

    until: float
    rate: float
    patience: float = math.inf
    least: float = 0.0


@dataclass(frozen=True)
class Recipe:
    """The options of one training run, which `train` describes. None leaves the choice to the
    trainer."""

    method: str = "solver"
    form: str = "basis"
    minutes: float | None = None
    steps: int | None = None
    target_error: float | None = None
    width: int | None = None
    depth: int | None = None
    activation: str = "silu"
    skip: bool = True
    terms: int | None = None
    ramp: str = "exponential"
    loss: str = "propagated"
    decay: float | str = 0.0
    curriculum: bool = False
    lead: float | None = None
    optimiser: str = "soap"
    learning_rate: float | None = None
    batch: int | None = None
    device: str = "cpu"
    # Set by presets alone. The paper measures time and states in the equations' own units.
    phases: tuple[Phase, ...] = ()
    scaled: bool = True


def _paper(
    width: int, depth: int, schedule: list[tuple[float, ...]], batch: int = 10_000, **rest: Any
) -> dict[str, Any]:
    """Return the options of one of the paper's recipes. `schedule` has, for each phase, its last
    step, its rate, and then any patience and least rate."""
    steps = schedule[-1][0]
    phases = tuple(
        Phase(until / steps, rate, *([more[0] / steps, more[1]] if more else []))
        for until, rate, *more in schedule
    )
    fixed = {"method": "residual", "form": "pointwise", "loss": "plain", "optimiser": "adam"}
    network = {"width": width, "depth": depth, "activation": "tanh", "skip": False}
    run = {"steps": int(steps), "batch": batch, "phases": phases, "scaled": False, "lead": 0.01}
    return fixed | network | run | rest


PRESETS = {
    "paper-three-body": _paper(
        128, 8, [(4e6, 1e-3, 2e5, 1e-6), (8e6, 1e-6), (36e6, 1e-5)], decay=2.0
    ),
    # The paper's table gives both phases the same batches. Its 11.37 hours make them consecutive.
    "paper-rebound-pendulum": _paper(
        128, 8, [(2e6, 1e-3, 1.5e6, 0), (4e6, 1e-5, 2e6, 0)], decay=0.5
    ),
    "paper-fitzhugh-nagumo": _paper(
        121, 8, [(1e7, 1e-4)], skip=True, decay="horizon", curriculum=True, lead=0.1
    ),
    "paper-fitzhugh-nagumo-plain": _paper(128, 4, [(5e5, 1e-3)], decay="annealed", lead=0.1),
    "paper-oscillator-4": _paper(4, 2, [(5e6, 1e-4), (10e6, 2e-5)], 100_000),
    "paper-oscillator-8": _paper(8, 2, [(11e6, 1e-4), (16e6, 2e-5)], 100_000),
    "paper-oscillator-16": _paper(16, 2, [(17e6, 5e-5), (21e6, 2e-5), (25e6, 1e-5)], 100_000),
    "paper-oscillator-32": _paper(
        32, 2, [(20e6, 1e-4), (25e6, 2e-5), (30e6, 1e-5), (45e6, 2e-6)], 100_000
    ),
}


def _check(key: str, value: Any) -> None:
    check_known(key, TRAINING_OPTIONS, f"unknown option {key!r}.")
    if key in _CHOICES or key == "preset":
        check_choice(key, value, _CHOICES.get(key, PRESETS))
    elif key in ("steps", "width", "depth", "terms", "batch"):
        check_count(key, value, 1, _MOST.get(key))
    elif key in ("skip", "curriculum"):
        if not isinstance(value, bool):
            raise InputError(f"{key} is {value!r}. Give true or false.")
    elif key == "decay" and isinstance(value, str):
        check_choice(key, value, ("annealed", "horizon"))
    elif key != "device":
        real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        may_be_zero = key in ("decay", "lead")
        if not (real and math.isfinite(value) and (value > 0 or (value == 0 and may_be_zero))):
            raise InputError(f"{key} is {value!r}. Give a positive number.")


def checked(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that are not None, as plain Python values. A bad one is an InputError."""
    given = {key: value for key, value in options.items() if value is not None}
    for key, value in given.items():
        _check(key, value)
    return {key: value.item() if hasattr(value, "item") else value for key, value in given.items()}


def make_recipe(*layers: Mapping[str, Any]) -> Recipe:
    """Merge layers of checked options. Later layers win over earlier ones, and all win over a
    preset."""
    preset = next((layer["preset"] for layer in reversed(layers) if "preset" in layer), None)
    options: dict[str, Any] = {}
    for layer in (PRESETS.get(preset or "", {}), *layers):
        if layer.keys() & {"minutes", "steps"}:
            options |= {"minutes": None, "steps": None}
        if layer.keys() & {"learning_rate", "optimiser"}:
            options["phases"] = ()
        options |= layer
    options.pop("preset", None)
    if options.get("method") == "residual":
        options.setdefault("form", "pointwise")
    else:
        options.setdefault("skip", options.get("form") == "pointwise")
        for key in options.keys() & set(_RESIDUAL_ONLY):
            raise InputError(f'{key} belongs to the residual method. Set method = "residual".')
    if not (options.get("minutes") or options.get("steps")):
        options["minutes"] = 10.0 if "target_error" in options else 1.0
    return Recipe(**options)
