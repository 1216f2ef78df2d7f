"""`probability`: the chance that a condition holds, even if it is tiny."""

import time as clock
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from bayesbundle.model.model import Model, spec_of
from bayesbundle.ode.solver import WORKING, check_tolerance
from bayesbundle.posterior.posterior import Posterior, posterior_core
from bayesbundle.propagation.condition import AskedCondition
from bayesbundle.propagation.rare_event import LEAST_CHANCE, Estimate, estimate
from bayesbundle.propagation.source import Source
from bayesbundle.propagation.spot_check import SOLVER_AIM, TIGHTER, TIGHTEST, tighter
from bayesbundle.propagation.times import checked_times
from bayesbundle.runtime.errors import InputError, check_count, with_warning
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.runtime.types import Array, Arrays, PathLike
from bayesbundle.runtime.versions import versions
from bayesbundle.verdict.findings import record
from bayesbundle.verdict.judged import Judged
from bayesbundle.verdict.probability import (
    ProbabilityFacts,
    check_probability,
    is_solver_off,
    probability_verdict,
)
from bayesbundle.verdict.propagation import check_noise_steps

# So many draws show the spread of each comparison, and the tolerance that it needs.
_PILOT = 256
# So many of the draws that are nearest to the condition's edge are solved again, more tightly.
_NEAREST = 512
# They are moved by this many sds, which changes nothing but the rounding.
_NUDGE = 1e-9


class Probability(Judged):
    """The chance of a condition, with its standard error and a verdict. It is `trustworthy` if
    it is precise and passed its checks. `run` has the findings, the number of solves and the
    tolerance."""

    def __init__(self, run: dict[str, Any]) -> None:
        self._run = run

    @property
    def value(self) -> float:
        """The probability."""
        return float(self._run["value"])

    @property
    def standard_error(self) -> float:
        """Its Monte Carlo error. If no draw met the condition, this bounds it instead."""
        return float(self._run["standard_error"])

    @property
    def verdict(self) -> str:
        """A few sentences on the result, and on whether it can be trusted."""
        return probability_verdict(self._run)

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *self._run["notes"]])


class _Problem:
    """A condition as a function of standard normal points. Their first coordinate picks any given
    point. Those are worth `effective` independent ones."""

    def __init__(self, source: Source, condition: AskedCondition, effective: float) -> None:
        self._source, self._condition, self._effective = source, condition, effective
        self.dimension, self.solves = source.dimension + bool(source.count), 0

    def _rows(self, points: Array) -> Array:
        count = self._source.count or 1
        return np.minimum(special.ndtr(points[:, :1].sum(1)) * count, count - 1).astype(int)

    def values(self, points: Array) -> Arrays:
        u = special.ndtr(points[:, bool(self._source.count) :]).clip(1e-300, 1 - 1e-16)
        return self._source.at(self._rows(points), u)[0]

    def _margins(self, points: Array, rtol: float, branch: int = 0) -> Array:
        self.solves += len(points)
        return self._condition.margins(self.values(points), rtol, branch)

    def tolerance_for(self, points: Array) -> float:
        """Return the loosest tolerance whose error is small beside the margins' spread."""
        rtol, found = WORKING / 10, self._margins(points, WORKING / 10)
        while rtol / TIGHTER > 2 * TIGHTEST:
            finer = self._margins(points, rtol / TIGHTER)
            both = np.isfinite(found) & np.isfinite(finer)
            spread = np.ptp(np.quantile(finer[both], [0.16, 0.5])) if both.any() else 0
            if not spread or np.median(np.abs(found[both] - finer[both])) <= SOLVER_AIM * spread:
                break
            rtol, found = rtol / TIGHTER, finer
        return rtol

    def _estimate(self, rtol: float, rng: np.random.Generator) -> Estimate:
        if self._source.dimension:
            numbers = range(self._condition.branch_count + 1)
            whole, *branches = (partial(self._margins, rtol=rtol, branch=k) for k in numbers)
            return estimate(whole, branches, self.dimension, rng)
        count = self._source.count or 1
        points = special.ndtri((np.arange(count)[:, None] + 0.5) / count)[:, : self.dimension]
        return Estimate(points, self._margins(points, rtol), np.full(count, 1 / count))

    def _error(self, found: Estimate) -> float:
        """Return the standard error. Given points are themselves a sample, which adds to it."""
        source, terms = self._source, found.terms
        variance = found.error**2 if source.dimension else 0
        if source.count:
            shares = np.bincount(self._rows(found.points), terms, source.count)
            variance += shares.var() * source.count**2 / self._effective
        if variance or not self.dimension:
            return float(np.sqrt(variance))
        # All the draws agree, so the error is the chance that one draw stands for.
        least = np.nan_to_num(found.walked, nan=1) / len(terms)
        return float(max(least, 1 / self._effective if source.count else LEAST_CHANCE))

    def facts(self, rtol: float, rng: np.random.Generator, is_noisy: bool) -> ProbabilityFacts:
        found = self._estimate(rtol, rng)
        near = np.argsort(np.abs(found.margins))[: _NEAREST * (not is_noisy)]
        changes = np.zeros(0)
        if len(near):
            again = self._margins(found.points[near] + _NUDGE, tighter(rtol))
            changes = np.where(np.isnan(again), 0, 1.0 * (again > 0) - (found.margins[near] > 0))
        value = float(found.terms.sum())
        return ProbabilityFacts(
            value=min(value, 1),
            error=self._error(found),
            largest_term=float(found.terms.max() / (value or 1)) * bool(self._source.dimension),
            unsolved=float(found.weights @ np.isnan(found.margins)),
            solver_shift=float(abs(found.weights[near] @ changes)),
            flipped=float(np.abs(changes).sum() / _NEAREST),
            walked=found.walked,
            is_reached=found.is_reached,
            is_beyond_reach=found.walked <= LEAST_CHANCE,
            has_points=bool(self._source.count),
            rtol=rtol,
        )


def probability(
    model: Model | PathLike,
    condition: str,
    time: Any,
    *,
    inputs: Any = None,
    data: Any = None,
    rtol: float | None = None,
    seed: int = 0,
) -> Probability:
    """Find the chance that a condition holds. A tiny one costs little more than a large one.

    Args:
        model: A `Model` or its file's path. It needs no observations.
        condition: One on the model's names, such as `"r < 7000"` or `"S < 10 and I > 50"`.
        time: When it must hold. A pair `(from, to)` asks whether it ever does between them.
        inputs: As for `propagate`.
        data: A table with one group's doses, inputs or columns.
        rtol: The solver's relative tolerance. By default it is 1e-7, or as much tighter as needed.
        seed: Seeds the draws.

    Returns:
        The probability and its standard error, with a verdict.
    """
    check_count("seed", seed, 0)
    check_tolerance(rtol)
    spec, began, rng = spec_of(model), clock.perf_counter(), np.random.default_rng(seed)
    times = checked_times(time, spec.system)
    if np.size(time) > 2:
        raise InputError("time must be one number, or a pair (from, to). Give that.")
    source = Source(spec, inputs, None, data, times[-1])
    if len(source.groups) > 1:
        raise InputError("there are several groups. Pass data with the rows of one.")
    for block in (x for x in source.blocks if x.is_random):
        raise InputError(
            f"inputs: the distribution of {', '.join(block.names)} has no quantile function. Give "
            "it as a prior of the model, or pass draws of it."
        )
    asked, effective = AskedCondition(condition, source, times), float(source.count or 1)
    if isinstance(inputs, Posterior):
        effective = min(effective, posterior_core(inputs).least_ess)
    problem, is_noisy = _Problem(source, asked, effective), bool(spec.system.noise)
    with one_blas_thread():
        pilot = rng.standard_normal((_PILOT, problem.dimension))
        asked.prepare(problem.values(pilot))
        first = rtol or (WORKING / 10 if is_noisy else problem.tolerance_for(pilot))
        facts = problem.facts(first, rng, is_noisy)
        while not rtol and is_solver_off(facts) and facts.rtol / TIGHTER > 2 * TIGHTEST:
            facts = problem.facts(facts.rtol / TIGHTER, rng, is_noisy)
    findings = [*check_probability(facts, source.trustworthy), *check_noise_steps(asked.unresolved)]
    run = {
        "condition": condition,
        "time": spec.system.clock(times).tolist(),
        "value": facts.value,
        "standard_error": facts.error,
        "solves": problem.solves,
        "rtol": float(f"{facts.rtol:.12g}"),
        "notes": source.notes,
        "seed": int(seed),
        "model": spec.source,
        "seconds": clock.perf_counter() - began,
        "versions": versions(),
    }
    return with_warning(Probability(run | record(findings)))
