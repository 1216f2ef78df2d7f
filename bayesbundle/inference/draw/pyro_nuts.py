"""Pyro's NUTS on the compiled log density, which must have no bounds."""

from functools import partial

import numpy as np

from bayesbundle.inference.draw.adaptation import better_factor, seeded, stacked, windows
from bayesbundle.inference.draw.interface import Chains, Request, counts_of, run_until_enough
from bayesbundle.inference.shape import Shape, nearest
from bayesbundle.likelihood.target import Evaluator, Target
from bayesbundle.pyro.nuts import run_chain
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.runtime.threads import check_stop
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.facts import Divergences

# Pyro's interpreter adds this much to the cost of a gradient.
_STEP_COST = 5e5


def _advance(
    target: Target,
    shape: Shape,
    step: float,
    acceptance: float | None,
    count: int,
    thin: int,
    seed: int,
) -> Arrays:
    """Run a chain from the shape's centre, in the coordinates that the shape whitens. If a target
    `acceptance` is given, the step size adapts to it."""
    evaluator = Evaluator(target)

    def log_density(z: Array) -> tuple[Array, Array]:
        check_stop()
        value, gradient = evaluator.with_gradients(shape.place(z))
        evaluator.cost += _STEP_COST
        return value, shape.standardise_gradients(gradient)

    z, diverging, step = run_chain(
        log_density, target.dimension, step, acceptance, count * thin, seed
    )
    points = shape.place(z[thin - 1 :: thin])
    lps, gradients = evaluator.with_gradients(points)
    return evaluator.with_cost(
        points=points,
        gradients=gradients,
        lp=lps,
        diverging=diverging.reshape(count, thin).max(1),
        divergences=np.array([diverging.sum(), diverging.size]),
        step_size=np.full(count, step),
        counts=counts_of(evaluator.context),
    )


def sample(target: Target, request: Request, rng: np.random.Generator, jobs: Jobs) -> Chains:
    points = request.starts(jobs, target, rng, request.homes)
    factor, step = request.modes[0].factor, 0.5

    def advance(count: int, thin: int, acceptance: float | None = None) -> Arrays:
        nonlocal points
        work = [
            partial(_advance, target, Shape(x, factor), step, acceptance, count, thin, seed)
            for x, seed in seeded(points, rng)
        ]
        results = jobs.run(work)
        both = {key: stacked(results, key) for key in results[0]}
        points = both["points"][:, -1]
        return both

    def chains_of(found: Arrays) -> Chains:
        stats = {key: found[key] for key in ("lp", "diverging", "step_size")}
        divergences = Divergences(*found["divergences"].sum(0).tolist())
        return Chains(found["points"], stats, found["counts"].sum(0), divergences)

    sizes = windows(request.warmup)
    for number, size in enumerate(sizes, 1):
        jobs.tell("warming up", np.inf)
        found = advance(size, 1, request.acceptance)
        step = float(np.median(found["step_size"]))
        request.keep(chains_of(found))
        if number < len(sizes):
            kept, gradients = (
                found[key][:, size // 5 :].reshape(-1, len(factor))
                for key in ("points", "gradients")
            )
            centres = np.array([mode.centre for mode in request.modes])
            factor = better_factor(factor, kept - centres[nearest(request.modes, kept)], gradients)
    first = max(int(1.5 * request.goals[0].ess) // request.chains, 100)
    cost_each = float(found["cost"].mean()) / size
    return run_until_enough(lambda *x: chains_of(advance(*x)), request, first, cost_each, jobs)
