"""What is known about a posterior's draws when its verdict is given. Checks see nothing else."""

import functools
from dataclasses import dataclass, field

import numpy as np

from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.verification import Verification


@dataclass(frozen=True)
class Divergences:
    count: int = 0
    # The transitions in which a divergence would have counted. A draw may take several transitions,
    # and where step sizes are mixed, only those with the shortest steps count.
    countable: int = 0

    @property
    def share(self) -> float:
        return self.count / max(self.countable, 1)

    def __add__(self, other: "Divergences") -> "Divergences":
        return Divergences(self.count + other.count, self.countable + other.countable)


@dataclass(frozen=True)
class SearchFacts:
    """How well the search for modes supports the draws."""

    # The independent runs that the search made, and how many of them reached the draws' region.
    runs: int
    successes: int
    # Whether each run was a local optimisation followed by a short chain, as for a population.
    by_chains: bool = False
    # How many optima near the best only one run reached. Others like them may have been missed.
    seen_once: int = 0
    # How many modes were sampled, and the estimated share of the mass in any beyond those.
    modes: int = 1
    mass_left_out: float = 0.0
    # The rough share of the mass in unsampled modes of the shared parameters of a population.
    rival_share: float = 0.0
    # By how many nats the best optimum exceeds all that hold enough mass to be sampled.
    narrow_peak: float = 0.0
    # The equations' parameters that hardly change the log density at the heaviest mode.
    plateau: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Coverage:
    """What was found where the draws never went."""

    # The estimated share of the posterior there, and the parameters that have other values there.
    missed: float
    parameters: list[str]
    # The log evidence by sequential Monte Carlo from the priors, or NaN if that was too dear.
    log_evidence_from_prior: float = np.nan

    @property
    def has_second_estimate(self) -> bool:
        return bool(np.isfinite(self.log_evidence_from_prior))


@dataclass(frozen=True, eq=False)
class ModeVisits:
    """Where the chains went in a posterior with several modes."""

    # Whether each draw belongs to each mode: (chains, draws, modes).
    inside: Array
    # Each mode's log mass as the search estimated it, on the scale of the log evidence.
    log_masses: Array

    @functools.cached_property
    def shares(self) -> Array:
        return self.inside.mean((0, 1))


@dataclass(frozen=True)
class FailureEdge:
    """A place beside the draws where solves start to fail although the density is still high."""

    # The share of steps out from the draws that met it.
    share: float
    cause: str
    remedy: str
    # Whether the equations have no solution beyond it. Otherwise the solver may have given up.
    is_blow_up: bool = False


@dataclass(frozen=True, eq=False)
class Facts:
    """A field with a default keeps it wherever that thing was not measured."""

    # By name, parameters first and then definitions: (chains, draws, ...), as they were sampled.
    draws: Arrays
    # The columns of summary.csv, with a row for each scalar entry of the draws.
    summary: Arrays
    # For each of the summary's rows that is a parameter, whether its support lets it vary.
    free: Array
    # The sampler's statistics (chains, draws), such as `lp`, the log density.
    stats: Arrays
    verification: Verification
    divergences: Divergences = field(default_factory=Divergences)
    # For emcee: the chains' length in autocorrelation times.
    autocorrelation_times: float = np.inf
    search: SearchFacts | None = None
    modes: ModeVisits | None = None
    coverage: Coverage | None = None
    failure_edge: FailureEdge | None = None
    # The largest share of any column's scatter that the best draw explains.
    explained_share: float = np.nan
    log_evidence: float = np.nan
    # It is zero unless the evidence was asked for.
    log_evidence_se: float = 0.0
    # The share of the sampler's evaluations that a whole bundle answered, if there was one.
    bundle_share: float = 1.0
    failed_solves: int = 0
