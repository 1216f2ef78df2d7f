"""The checks of `propagate`'s results, and of the densities of a `FlowTransform`."""

from collections.abc import Iterator, Mapping
from typing import Any

from bayesbundle.likelihood.noise.step_counts import MOST_UNRESOLVED
from bayesbundle.verdict.findings import Finding, problem

# The largest rms error on the spot check, as a share of each value's own scale.
MOST_ERROR = 0.02
# A grid may make an sd too small by this share.
_MOST_GRID_ERROR = 0.05
# Draws without a solution are left out, so a larger share of them would bias the quantiles.
MOST_UNSOLVED = 0.01
# Quantiles are unreliable on fewer effective points than this, which is what a fit must reach too.
_LEAST_EFFECTIVE = 400
# The largest rms error of a log density, in nats. The density is then right to about 5%.
_MOST_DENSITY_ERROR = 0.05
# An inversion by the solver has failed if the way forward again misses by more than this share.
MOST_ROUND_TRIP_ERROR = 1e-5


def check_propagation(
    run: Mapping[str, Any], unsolved: Mapping[str, float], weighted: bool, trusted_inputs: bool
) -> Iterator[Finding]:
    """`run` holds the figures of run.json, and `unsolved` the share of the weight for which each
    name has no finite value. `weighted` says whether the user gave weights."""
    if not trusted_inputs:
        yield problem("untrusted_inputs", "They come from a posterior that is not trustworthy.")
    # A bundle that fails is replaced by the solver, so this error is the solver's own.
    yield from check_solver(
        run["error"],
        f"Tolerances of {run['rtol']:g}",
        "Ask for earlier times, or leave any rtol out.",
    )
    effective, count = run["effective_draws"], run["draws"]
    if weighted and effective < min(_LEAST_EFFECTIVE, count / 4):
        yield problem(
            "few_effective_points",
            f"The weights leave only {effective:.0f} effective points of {count:,}. Use more "
            "points or narrower ranges, or fit first and pass the posterior.",
        )
    yield from check_unsolved(unsolved)


def check_solver(error: float, tolerances: str, remedy: str) -> Iterator[Finding]:
    if error > MOST_ERROR:
        yield problem(
            "solver_disagrees",
            f"{tolerances} and far less disagree by {min(error, 10):.0%} of the spread, as in a "
            f"chaotic system. {remedy}",
        )


def check_unsolved(unsolved: Mapping[str, float]) -> Iterator[Finding]:
    worst = max(unsolved, key=unsolved.__getitem__)
    if unsolved[worst] > MOST_UNSOLVED:
        yield problem(
            "unsolved_draws",
            f"{worst} has no finite value for {unsolved[worst]:.1%} of the draws, which are left "
            "out. Narrow the inputs, or ask for earlier times.",
        )


def check_grid(shortfall: float) -> Iterator[Finding]:
    if shortfall > _MOST_GRID_ERROR:
        yield problem(
            "coarse_grid",
            f"The grid misses the tails, and makes an sd at least {shortfall:.0%} too small. Use "
            'design="sobol", or far more draws.',
        )


def check_noise_steps(unresolved: float) -> Iterator[Finding]:
    """`unresolved` is the share of the draws whose process noise no step is short enough for."""
    if unresolved > MOST_UNRESOLVED:
        yield problem(
            "noise_steps",
            f"For {unresolved:.0%} of the draws, no step is short enough to follow the process "
            "noise. Narrow the inputs, or ask for more times in between.",
        )


def check_densities(error: float) -> Iterator[Finding]:
    """`error` is the rms difference in nats between the bundle's log densities and the solver's."""
    if error > _MOST_DENSITY_ERROR:
        yield problem(
            "inaccurate_densities",
            f"The bundle's log densities are off by {error:.2g}. Train it for longer, or pass "
            "the Model to use the solver.",
        )


def propagation_verdict(run: Mapping[str, Any]) -> str:
    if not run["trustworthy"]:
        return " ".join(["Do not trust these results.", *run["problems"]])
    return (
        "These results can be trusted. On a spot check, they differ from a tight "
        f"solver's by at most {100 * run['error']:.2g}% of their spread, or of their size if that "
        "is less."
    )
