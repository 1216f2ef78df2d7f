"""`propagate`: a distribution of inputs, carried to later times."""

import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.bundle.bundle import Bundle, given_bundle
from bayesbundle.bundle.core import BundleCore
from bayesbundle.model.model import Model, spec_of
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.solver import check_tolerance
from bayesbundle.posterior.posterior import Posterior, posterior_core
from bayesbundle.propagation.accumulator import Accumulator, Part
from bayesbundle.propagation.design import Design
from bayesbundle.propagation.propagator import Propagator, rows_of
from bayesbundle.propagation.result import Propagation, PropagationCore, index_of
from bayesbundle.propagation.route import Demand, Route, quickest_route, solver_route
from bayesbundle.propagation.source import Source
from bayesbundle.propagation.times import checked_times
from bayesbundle.runtime.errors import InputError, check_count, refusing, with_warning
from bayesbundle.runtime.threads import in_threads, one_blas_thread
from bayesbundle.runtime.types import Array, PathLike, Progress, silent
from bayesbundle.runtime.versions import versions
from bayesbundle.verdict.findings import record
from bayesbundle.verdict.propagation import (
    MOST_ERROR,
    check_grid,
    check_noise_steps,
    check_propagation,
)

FORMAT = 1
# A Sobol sequence has no more points.
_MOST_DRAWS = 2**30
# Each time has histograms of its own, so memory grows with the times.
_MOST_TIMES = 100_000
# A histogram of two names has the square of this many cells at each time.
_MOST_BINS = 10_000
# So many draws are kept whole. Later ones only add to the statistics.
_KEPT = 16_384
# A thread solves at most this many draws at a time.
_CHUNK = 4096
# Fewer draws are kept, and chunks are smaller, if they would hold more numbers than this.
_MOST_NUMBERS = 5_000_000
# Given points are all kept, so that they stay paired, if they need up to this many times as much.
_ROOM_FOR_POINTS = 5
# A quantity whose sd is under this share of its mean has no tails for a grid to miss.
_CONSTANT = 1e-6


def bundle_at_hand(
    spec: ModelSpec, inputs: Any, bundle: Bundle | PathLike | None, engine: str
) -> BundleCore | None:
    """Return the given bundle, or else the posterior's own if it was made for these equations."""
    given = given_bundle(bundle, spec.system, engine)
    if given or engine != "bundle" or not isinstance(inputs, Posterior):
        return given
    fitted = posterior_core(inputs).whole_bundle
    return fitted if fitted and not spec.system.difference(fitted.system) else None


def propagate(
    model: Model | PathLike,
    times: Any,
    *,
    inputs: Any = None,
    weights: Any = None,
    data: Any = None,
    bundle: Bundle | PathLike | None = None,
    engine: str = "bundle",
    draws: int | None = None,
    design: str = "sobol",
    histograms: Sequence[str | Sequence[str]] = (),
    bins: int = 80,
    seed: int = 0,
    progress: Progress | None = None,
    rtol: float | None = None,
) -> Propagation:
    """Carry the inputs' distribution to `times`, and spot-check the result with the solver.

    Args:
        model: A `Model` or its file's path. It needs no observations.
        times: Those to report, at or after the start.
        inputs: A Posterior, a torch distribution over the system's inputs, or a dict from a name
            (or a tuple of names) to a number, an array of points or a torch distribution. What it
            leaves out comes from `data`, the priors or `[ranges]`.
        weights: An array for given points, or a function from a dict of arrays to one.
        data: A table with doses, inputs, columns or groups.
        bundle: A bundle to reuse, or its path.
        engine: "bundle", or "solver" to use no network.
        draws: By default all given points, or 16,384. Memory does not grow with them.
        design: "sobol", "random" or "grid".
        histograms: Names or pairs, such as `[("x", "y")]`, to bin over every draw and not only over
            the kept ones.
        bins: Along each axis of a histogram.
        seed: Seeds the draws and any training.
        progress: Called as `progress(stage, share done)`.
        rtol: The solver's relative tolerance. By default it is 1e-7, or as much tighter as the
            spread needs.

    Returns:
        The distribution at those times, with a verdict.
    """
    spec, began, progress = spec_of(model), time.perf_counter(), progress or silent
    check_count("seed", seed, 0)
    check_tolerance(rtol)
    check_count("bins", bins, 2, _MOST_BINS)
    check_count("draws", 1 if draws is None else draws, 1, _MOST_DRAWS)
    times = checked_times(times, spec.system)
    source = Source(spec, inputs, weights, data, times[-1])
    spec, (own_rng, rng) = source.spec, np.random.default_rng(seed).spawn(2)
    given = bundle_at_hand(spec, inputs, bundle, engine)
    check_count("the number of times", len(times), 1, _MOST_TIMES)
    count = draws or source.count or (_KEPT if source.dimension else 1)
    count = min(count, source.count or 1) if not source.dimension else count
    points = Design(design, source.dimension, count, own_rng)
    propagator, notes = Propagator.of(source, times), list(source.notes)
    remedy = 'each of histograms must be a name or a pair, as in [("x", "y")].'
    with refusing(remedy, TypeError):
        named = ([own] if isinstance(own, str) else own for own in histograms)
        wanted = [[index_of(key, propagator.names) for key in own] for own in named]
    if any(len(own) not in (1, 2) for own in wanted):
        raise InputError(remedy)
    room = max(_MOST_NUMBERS // (len(times) * len(propagator.names)), 256)
    kept = min(_KEPT, room)
    if source.count and source.count <= _ROOM_FOR_POINTS * room:
        kept = max(kept, source.count)
    values, first_weights = source.draw(*points.next(kept))
    if not first_weights.any():
        raise InputError("the first draws all have weight zero. Narrow the inputs' ranges.")
    with one_blas_thread():
        if spec.system.noise:
            route = Route(replace(propagator, pilot=values))
        else:
            pairs = [own for own in wanted if len(own) == 2]
            demand = Demand(values, first_weights, points.count, len(first_weights), pairs)
            route, check = solver_route(propagator, demand, rtol, rng)
            if engine == "bundle":
                route = quickest_route(route, check, demand, given, rng, progress)
        prepared, notes = time.perf_counter(), [*notes, *route.notes]
        stream = _Stream(route, min(_CHUNK, room // 4), values, first_weights, wanted, bins)
        stream.run(source, points, progress)
        is_grid = points.kind == "grid"
        grid_error = _grid_error(route, source, stream.accumulator, room, rng) if is_grid else 0.0
    weight, squares, by_bundle, _ = stream.totals.tolist()
    lost = 1 - stream.accumulator.weights().min(0) / weight
    run: dict[str, Any] = {
        "format": FORMAT,
        "verified": route.error <= MOST_ERROR,
        "error": route.error,
        "engine": "bundle" if route.screened else "solver",
        "rtol": float(f"{route.solver.rtol:.12g}"),
        "bundle_share": by_bundle / points.count,
        "draws": int(points.count),
        "effective_draws": weight**2 / squares,
        "unsolved_share": max(float(lost[propagator.is_state].max()), 0.0),
        "notes": notes,
        "design": design,
        "bins": int(bins),
        "seed": int(seed),
        "model": spec.source,
        "seconds": {"train": prepared - began, "propagate": time.perf_counter() - prepared},
        "versions": versions(),
    }
    unsolved = dict(zip(propagator.names, lost, strict=True))
    # A derived quantity may rightly have no value, as a first time has if it never comes.
    for key in itertools.compress(propagator.names, propagator.is_derived):
        if (share := unsolved.pop(key)) > 0:
            notes.append(
                f"{key} has no finite value for {share:.1%} of the draws, which it leaves out."
            )
    findings = check_propagation(run, unsolved, weights is not None, source.trustworthy)
    paths = route.solver.paths
    run |= record(
        [*findings, *check_grid(grid_error), *check_noise_steps(paths.unresolved if paths else 0.0)]
    )
    core = PropagationCore(
        route.solver,
        propagator.names,
        values,
        stream.kept,
        first_weights,
        stream.accumulator,
        run,
        route.bundle,
    )
    return with_warning(Propagation(core))


def _grid_error(
    route: Route, source: Source, found: Accumulator, room: int, rng: np.random.Generator
) -> float:
    """Return the largest share by which an sd on a grid falls short of that on Sobol points, beyond
    their noise. A coarse grid has no points in the tails."""
    count = min(_CHUNK, room)
    values, weights = source.draw(*Design("sobol", source.dimension, count, rng).next(count))
    x, (means, sds) = route(values)[0], found.moments()
    shares = np.isfinite(x) * (weights / (weights.max() or 1))[:, None, None]
    with np.errstate(all="ignore"):
        squares, shares = np.nan_to_num((x - means) ** 2, posinf=0), shares / shares.sum(0)
        variances = (shares * squares).sum(0)
        least = variances - np.linalg.norm(shares * (squares - variances), axis=0)
        shortfalls = 1 - sds / np.sqrt(least)
    return float(np.max(shortfalls, where=least > (_CONSTANT * means) ** 2, initial=0))


class _Stream:
    """The draws on their way along their route, a chunk at a time. Only the first are kept.
    `totals` has the sum of the weights, that of their squares, the number of draws that a network
    answered, and the number of all."""

    def __init__(
        self,
        route: Route,
        chunk: int,
        values: dict[str, Array],
        weights: Array,
        histograms: list[list[int]],
        bins: int,
    ) -> None:
        self.route, self.chunk = route, chunk
        # Weights are taken relative to this, so that their squares do not underflow.
        self.unit = weights.max()
        results = in_threads(lambda x: route(x[0], whole=True), self._pieces(values, weights))
        self.kept, shares = (np.concatenate(arrays) for arrays in zip(*results, strict=True))
        self.kept = np.broadcast_to(self.kept, (len(weights), *self.kept.shape[1:]))
        self.accumulator = Accumulator(self.kept, weights, histograms, bins)
        part, self.totals = self._count(self.kept, shares, weights)
        self.accumulator.add(part)

    def _pieces(
        self, values: dict[str, Array], weights: Array
    ) -> Iterator[tuple[dict[str, Array], Array]]:
        for first in range(0, len(weights), self.chunk):
            rows = slice(first, first + self.chunk)
            yield rows_of(values, rows), weights[rows]

    def _count(self, quantities: Array, shares: Array, weights: Array) -> tuple[Part, Array]:
        w = weights / self.unit
        totals = np.array([w.sum(), w @ w, shares.sum(), len(w)])
        return self.accumulator.count(quantities, w), totals

    def run(self, source: Source, points: Design, progress: Progress) -> None:
        while self.totals[3] < points.count:
            progress("propagate", self.totals[3] / points.count)
            pieces = self._pieces(*source.draw(*points.next(16 * self.chunk)))
            for part, totals in in_threads(lambda p: self._count(*self.route(p[0]), p[1]), pieces):
                self.accumulator.add(part)
                self.totals += totals
        progress("propagate", 1.0)
