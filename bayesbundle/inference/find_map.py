"""`find_map`: the most probable parameters."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbundle._errors import InputError, UntrustworthyWarning, check_count
from bayesbundle._threads import one_blas_thread, serial
from bayesbundle._types import Array, PathLike, silent
from bayesbundle.bundle import audit
from bayesbundle.bundle.bundle import Bundle, given_bundle
from bayesbundle.bundle.core import BundleCore
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.inference.search.climb import climb
from bayesbundle.inference.search.optima import Objective, Optimum, optima
from bayesbundle.inference.search.starts import colours, search
from bayesbundle.likelihood.binding import bind
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.dataset import Dataset
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.model.model import Model, spec_of
from bayesbundle.ode.solver import TIGHT
from bayesbundle.posterior.core import flatten


@dataclass(frozen=True)
class MapEstimate:
    """The posterior's highest point in the model's own parameters, with no Jacobian term.

    `standard_errors` are the Laplace approximation's, and NaN where it does not apply. `modes`
    are the other optima, each a dict with `parameters`, `standard_errors` and `log_posterior`.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    log_posterior: float
    on_bound: list[str]
    modes: list[dict[str, Any]]
    trustworthy: bool
    notes: list[str]

    def __str__(self) -> str:
        width, lines = max(map(len, self.parameters)), []
        for key, value in self.parameters.items():
            error = self.standard_errors[key]
            remark = " (on its bound)" if key in self.on_bound else ""
            lines.append(
                f"{key:<{width}}  {value:.6g}{'' if np.isnan(error) else f' ± {error:.2g}'}{remark}"
            )
        return "\n".join([*lines, f"log posterior {self.log_posterior:.4f}", *self.notes])


def find_map(
    model: Model | PathLike | Callable[..., Any],
    data: Any = None,
    *,
    bundle: Bundle | PathLike | None = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    starts: int | None = None,
    seed: int = 0,
) -> MapEstimate:
    """Climb from many prior draws, through the bundle if there is one, and polish each distinct
    optimum with the solver.

    `model` is a Model with its `data`, or a Pyro model with its `args` and `kwargs`.
    `starts` defaults to 64 for a Model, with more if they disagree, and to 12 for a Pyro model.
    """
    check_count("seed", seed, 0)
    check_count("starts", 1 if starts is None else starts, 1)
    is_pyro = callable(model) and not isinstance(model, os.PathLike)
    if (data is None) != is_pyro or (bundle is not None if is_pyro else args or kwargs):
        raise InputError("pass a Model with `data` and `bundle`, or a Pyro model with `args`.")
    with one_blas_thread():
        if callable(model):
            names, found = _of_program(model, args, kwargs or {}, starts or 12, seed)
        else:
            spec = spec_of(model)
            core = given_bundle(bundle, spec.system)
            names, found = _of_dataset(bind(spec, data), core, max(starts or 64, 4), seed)
    estimate = _estimate(names, found)
    if not estimate.trustworthy:
        warnings.warn(estimate.notes[0], UntrustworthyWarning, stacklevel=2)
    return estimate


def _of_dataset(
    dataset: Dataset, core: BundleCore | None, count: int, seed: int
) -> tuple[list[str], list[Optimum]]:
    spec, rng = dataset.spec, np.random.default_rng(seed)
    loose, centred = Coordinates.of(dataset), Coordinates.of(dataset, 1.0)
    # The Jacobian term keeps early steps off the bounds, and non-centring out of funnels.
    points, heights, scale = search(Density(loose, core), rng, count, silent, core)
    points = centred.points(loose.values(points[np.isfinite(heights)]))
    points = np.nan_to_num(points, posinf=30, neginf=-30)
    points, heights = climb(Density(centred, jacobian=False), points, scale, 1e-7)
    scales = [
        prior.args[-1]
        for key, prior in spec.priors.items()
        if centred.split(centred.hierarchical)[key].any()
    ]
    typical = [
        np.median(x) for x in evaluate(scales, centred.draw_values(rng, 200) | dataset.covariates)
    ]

    def degenerate(point: Array) -> bool:
        now = evaluate(scales, centred.values(point) | dataset.covariates)
        return any(np.min(x) < 1e-4 * usual for x, usual in zip(now, typical, strict=True))

    target = Density(centred, rtol=TIGHT / 10, jacobian=False)
    objective = Objective(
        target, scale, colours(centred), lambda q: centred.join(centred.values(q)), degenerate
    )
    names = [*spec.shared, *(f"{key}[{g.label}]" for g in dataset.groups for key in spec.local)]
    return names, optima(objective, points, Evaluator(target).values(points))


def _of_program(
    model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any], count: int, seed: int
) -> tuple[list[str], list[Optimum]]:
    import torch

    from bayesbundle.pyro.program import Program, ProgramTarget

    # Pyro's handlers are global, so one thread only.
    with torch.random.fork_rng(devices=[]), serial(), audit.running(audit.Audit(False)) as record:
        torch.manual_seed(seed)
        program = Program(model, args, kwargs)
        target = ProgramTarget(program)

        def named(point: Array) -> tuple[list[str], Array]:
            return flatten({k: x[None, None] for k, x in program.values_at(point).items()}, {})

        def values(point: Array) -> Array:
            try:
                return named(point)[1].ravel()
            except ValueError:
                return np.full(len(names), np.nan)

        try:
            points = np.array([program.point_of(program.prior_trace()) for _ in range(10 * count)])
            points = np.nan_to_num(points, posinf=30, neginf=-30)
            scale = np.minimum(
                np.diff(np.quantile(points, [0.16, 0.84], axis=0), axis=0)[0] / 2 + 1e-12,
                np.maximum(3, np.abs(points).mean(0)),
            )
            order = np.argsort(-Evaluator(target).values(points), kind="stable")
            points, heights = climb(target, points[order[:count]], scale, 1e-4, 150)
            if not np.isfinite(heights.max()):
                raise InputError(
                    "no prior draw of the Pyro model has a finite log joint. Check it."
                )
            names, record.exact = named(points[np.argmax(heights)])[0], True
            objective = Objective(target, scale, np.arange(len(scale)), values)
            return names, optima(objective, points, Evaluator(target).values(points))
        finally:
            if target.error:
                raise target.error


def _estimate(names: list[str], found: list[Optimum]) -> MapEstimate:
    def described(optimum: Optimum) -> dict[str, Any]:
        return {
            "parameters": dict(zip(names, optimum.values.tolist(), strict=True)),
            "standard_errors": dict(zip(names, optimum.standard_errors.tolist(), strict=True)),
            "log_posterior": float(optimum.height),
        }

    best, notes = found[0], []
    others = [optimum for optimum in found[1:] if not optimum.unbounded]
    if best.unbounded:
        notes.append(
            "The posterior density grows without limit toward a bound, so it has no highest "
            "point. Use fit, or a prior that falls to zero there."
        )
    if best.flat.any():
        loose = ", ".join(name for name, flat in zip(names, best.flat, strict=True) if flat)
        notes.append(f"The top is flat along {loose}: other values are as probable. Use fit.")
    if others:
        gap = best.height - others[0].height
        notes.append(f"There are {len(others)} other mode(s); the next is lower by {gap:.3g} nats.")
    on_bound = [name for name, pinned in zip(names, best.on_bound, strict=True) if pinned]
    estimate = MapEstimate(
        **described(best), on_bound=on_bound, modes=[], trustworthy=not best.unbounded, notes=notes
    )
    return replace(estimate, modes=[described(optimum) for optimum in others])
