"""What a fit was asked for, and how much work each of its stages gets."""

from dataclasses import dataclass, replace

from bayesbundle._errors import check_choice, check_count

# Each sampler's module, since two of them are slow to import.
SAMPLERS = {"nuts": "nuts", "pyro": "pyro_nuts", "emcee": "ensemble"}


@dataclass(frozen=True)
class Effort:
    """None of these changes what a result must pass to be trusted."""

    # Climbs in each round of the search for modes.
    starts: int = 64
    pilot_chains: int = 4
    pilot_draws: int = 150
    pilot_warmup: int = 80
    warmup: int = 400
    # The effective draws to reach, and the draws to try first.
    ess: int = 2000
    first_draws: int = 8000
    # Whether a bundle may be trained for this one fit.
    trains: bool = True


FULL = Effort()
WITH_BUNDLE = replace(FULL, starts=24, pilot_chains=2, pilot_draws=100)
# One of many data sets: one that a shared bundle is trained around, and any other.
SCOUT = replace(FULL, starts=32, pilot_chains=2, pilot_draws=60, pilot_warmup=60)
LIGHT = Effort(12, 1, 60, 40, warmup=120, ess=600, first_draws=1800, trains=False)


@dataclass(frozen=True)
class Settings:
    sampler: str = "nuts"
    engine: str = "bundle"
    draws: int | None = None
    chains: int = 4
    seed: int = 0
    effort: Effort = FULL

    def __post_init__(self) -> None:
        check_choice("sampler", self.sampler, SAMPLERS)
        check_count("draws", 10 if self.draws is None else self.draws, 10)
        check_count("chains", self.chains, 1)
        check_count("seed", self.seed, 0)
