"""What a fit says when it stops at its limit of time or work."""

import math

import numpy as np

from bayesbundle.runtime.progress import duration
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.diagnostics import convergence
from bayesbundle.verdict.findings import Finding, note, problem

# Draws from an earlier plan stand only if R-hat, over their chains and those that a later plan was
# still running, is under this. It is looser than usual, because the later chains are warming up.
_MOST_R_HAT_ACROSS_PLANS = 1.05
# Noise alone raises R-hat by up to about this, divided by the chains' length.
_R_HAT_NOISE = 5.0
# R-hat says little of very short chains, so at most this share of the later draws of any parameter
# may lie outside the range of the earlier ones.
_MOST_OUTSIDE = 0.02
FEWER_DRAWS = note(
    "fewer_draws", "Time ran out after the chains had converged. More time may buy more draws."
)
_MORE_TIME = {
    "locate": "It was still searching for modes, so the table holds only the best point so far. "
    "More time would buy the rest of the search, and then posterior draws.",
    "train": "It was still learning the posterior's shape, so the table is only a first look. "
    "More time would buy draws that are exact and verified.",
    "sample": "More time would buy more effective draws, and their verification.",
    "verify": "More time would buy the verification of these draws.",
    "evidence": "More time would buy the log evidence.",
}


def still_stand(earlier: Array, later: Array) -> bool:
    """Return whether later chains agree with each other and with earlier ones that converged.
    Both are (chains, draws, dimension)."""
    count = min(earlier.shape[1], later.shape[1])
    thinned = [x[:, np.linspace(0, x.shape[1] - 1, count).astype(int)] for x in (earlier, later)]
    r_hats = np.array([convergence(chains)["r_hat"] for chains in (later, np.vstack(thinned))])
    outside = (later < earlier.min((0, 1))) | (later > earlier.max((0, 1)))
    is_apart = r_hats > _MOST_R_HAT_ACROSS_PLANS + _R_HAT_NOISE / count
    return not is_apart.any() and bool(outside.mean((0, 1)).max() <= _MOST_OUTSIDE)


def out_of_time(
    reason: str, stage: str, converged: bool, seconds_left: float, can_resume: bool
) -> Finding:
    more = _MORE_TIME[stage]
    if converged and stage != "evidence":
        more = "These draws converged. More time would buy better ones, or their last checks."
    if stage != "locate" and 0 < seconds_left < math.inf:
        more += f" That would take roughly {duration(seconds_left)}."
    if can_resume:
        more += " Resume the run to go on from here."
    return problem("out_of_time", f"The run stopped because {reason}. {more}")


def stuck(reason: str) -> Finding:
    """Return the finding for a run that more time would hardly help, for a cause given beside
    it."""
    return problem("out_of_time", f"The run stopped because {reason}, before the chains had mixed.")
