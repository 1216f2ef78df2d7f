"""What a fit was asked for, and how much work each of its stages gets."""

import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from bayesbundle.inference.samplers import SAMPLERS
from bayesbundle.runtime.errors import InputError, check_choice, check_count

if TYPE_CHECKING:
    from typing_extensions import TypeIs

# Split R-hat and the summary's quantiles need some draws in each chain.
FEWEST_DRAWS = 10
# Larger requests are more likely slips than meant, and would exhaust the memory.
MOST_DRAWS = 10_000_000
MOST_CHAINS = 256
# The draws of all parameters may hold this many numbers, as the summary needs some ten copies.
_MOST_NUMBERS = 100_000_000


@dataclass(frozen=True)
class Effort:
    """How much work each stage gets. None of it changes what a result must pass to be trusted."""

    # Each round of the search has `starts` local optimisations, and the search may take the share
    # `patience` of its usual rounds.
    starts: int = 42
    patience: float = 1.0
    # Pilot chains run on the solver, to show a hierarchy's shape or where a bundle is needed.
    pilot_chains: int = 4
    pilot_draws: int = 150
    warmup: int = 200
    # Sampling aims for this ESS, which is first computed after so many draws over all chains.
    ess: int = 2000
    first_draws: int = 8000
    # These say whether this one fit may train a network, and whether it may use parallel tempering.
    trains: bool = True
    tempers: bool = True


# A single fit gets the full effort, and less of it if a bundle is given.
FULL = Effort()
WITH_BUNDLE = replace(FULL, starts=28, pilot_chains=2, pilot_draws=100)
# These are for a program that Pyro must interpret, whose gradient takes milliseconds. The first
# runs many chains at once under `torch.vmap`.
TOGETHER = Effort(64, 0.3, warmup=100, ess=1000, first_draws=4000, trains=False)
INTERPRETED = Effort(12, 0.3, 2, 60, warmup=120, ess=600, first_draws=1200, trains=False)
# These are for one of many data sets. The first only shows where their shared bundle is needed.
SCOUT = Effort(21, 0.3, pilot_chains=2, pilot_draws=60, trains=False, tempers=False)
LIGHT = Effort(12, 0.1, 1, 60, warmup=60, ess=600, first_draws=1400, trains=False, tempers=False)


@dataclass(frozen=True)
class Settings:
    sampler: str = "nuts"
    engine: str = "bundle"
    draws: int | None = None
    chains: int = 4
    seed: int = 0
    effort: Effort = FULL
    evidence: bool = False

    def __post_init__(self) -> None:
        check_choice("sampler", self.sampler, SAMPLERS)
        if self.draws is not None:
            check_count("draws", self.draws, FEWEST_DRAWS, MOST_DRAWS)
        check_count("chains", self.chains, 1, MOST_CHAINS)
        check_count("draws times chains", self.total_draws, 1, MOST_DRAWS)
        check_count("seed", self.seed, 0)

    @property
    def total_draws(self) -> int:
        """The draws over all chains, counting one for each if their number is left open."""
        return (self.draws or 1) * self.chains

    @property
    def trains(self) -> bool:
        return self.engine == "bundle" and self.effort.trains

    def check_size(self, dimension: int) -> None:
        numbers = self.total_draws * dimension
        check_count("draws times chains times parameters", numbers, 1, _MOST_NUMBERS)


def check_minutes(minutes: object) -> None:
    number = isinstance(minutes, numbers.Real) and not isinstance(minutes, bool)
    if minutes is not None and not (number and 0 < float(minutes) < math.inf):  # type: ignore[arg-type]
        raise InputError(f"minutes is {minutes!r}. Give a positive number.")


def is_program(
    model: object, data: object, bundle: object, args: object, kwargs: object, scheduler: object
) -> "TypeIs[Callable[..., Any]]":
    """Return whether the model is a Pyro program, and refuse the other kind of model's options."""
    program = callable(model) and not isinstance(model, os.PathLike)
    if (data is not None or bundle is not None) if program else (args or kwargs):
        raise InputError("pass a Model with `data` and `bundle`, or a Pyro model with `args`.")
    if program and scheduler is not None:
        raise InputError("a Pyro model cannot be sent to a cluster. Leave out the scheduler.")
    return program
