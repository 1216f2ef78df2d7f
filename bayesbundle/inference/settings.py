"""What a fit was asked for, and how much work each of its stages gets."""

import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from bayesbundle.runtime.errors import InputError, check_choice, check_count

if TYPE_CHECKING:
    from typing_extensions import TypeIs

# Each sampler's module, since two of them are slow to import.
SAMPLERS = {"nuts": "nuts", "pyro": "pyro_nuts", "emcee": "ensemble"}
FEWEST_DRAWS, MOST_DRAWS, MOST_CHAINS = 10, 10_000_000, 256
# Of the draws of all parameters. The summary needs some ten copies of them.
_MOST_NUMBERS = 100_000_000


@dataclass(frozen=True)
class Effort:
    """None of these changes what a result must pass to be trusted."""

    # Climbs in each round of the search, and the share of its usual rounds that it may take.
    starts: int = 42
    patience: float = 1.0
    # Of the solver's own chains, which show a hierarchy's shape.
    pilot_chains: int = 4
    pilot_draws: int = 150
    warmup: int = 200
    # The effective draws to reach, and the draws to try first.
    ess: int = 2000
    first_draws: int = 8000
    # Whether this one fit may train a network, and whether it may heat its chains.
    trains: bool = True
    betas: bool = True


FULL = Effort()
WITH_BUNDLE = replace(FULL, starts=28, pilot_chains=2, pilot_draws=100)
# A program that Pyro must run, whose gradient takes milliseconds: with many chains at once, or not.
TOGETHER = Effort(64, 0.3, warmup=100, ess=1000, first_draws=4000, trains=False)
INTERPRETED = Effort(12, 0.3, 2, 60, warmup=120, ess=600, first_draws=1200, trains=False)
# One of many data sets: one that a shared bundle is trained around, and any other.
SCOUT = Effort(21, 0.3, pilot_chains=2, pilot_draws=60, trains=False, betas=False)
LIGHT = Effort(12, 0.1, 1, 60, warmup=60, ess=600, first_draws=1400, trains=False, betas=False)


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
        check_count(
            "draws", FEWEST_DRAWS if self.draws is None else self.draws, FEWEST_DRAWS, MOST_DRAWS
        )
        check_count("chains", self.chains, 1, MOST_CHAINS)
        check_count("draws times chains", (self.draws or 1) * self.chains, 1, MOST_DRAWS)
        check_count("seed", self.seed, 0)

    def check_size(self, dimension: int) -> None:
        numbers = (self.draws or 1) * self.chains * dimension
        check_count("draws times chains times parameters", numbers, 1, _MOST_NUMBERS)


def check_minutes(minutes: object) -> None:
    number = isinstance(minutes, numbers.Real) and not isinstance(minutes, bool)
    if minutes is not None and not (number and 0 < float(minutes) < math.inf):  # type: ignore[arg-type]
        raise InputError(f"minutes is {minutes!r}. Give a positive number.")


def is_program(
    model: object, data: object, bundle: object, args: object, kwargs: object, scheduler: object
) -> "TypeIs[Callable[..., Any]]":
    """Whether it is a Pyro program. Each kind of model must come with its own options."""
    program = callable(model) and not isinstance(model, os.PathLike)
    if (data is not None or bundle is not None) if program else (args or kwargs):
        raise InputError("pass a Model with `data` and `bundle`, or a Pyro model with `args`.")
    if program and scheduler is not None:
        raise InputError("a Pyro model cannot be sent to a cluster. Leave out the scheduler.")
    return program
