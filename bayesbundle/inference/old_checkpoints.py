"""Reading the job results in a fit's checkpoint of format 1 or 2."""

import numpy as np

from bayesbundle.inference.draw.moves_kernel import STATS
from bayesbundle.runtime.types import Arrays

_RENAMED_JOBS = {"_tops": "_separate_modes"}
_RENAMED_GIBBS_KEYS = {"levels": "log_densities", "scores": "z_scores"}
# These formats have a flag for each draw that diverged, but no count of the transitions in which
# one would have counted. With steps of mixed lengths, an eighth of the long moves count, and at
# least a fifth of all moves are long. Taking the fewest can only overstate the share that diverged.
_DRAWS_PER_COUNTABLE = 40


def migrated(label: str, result: Arrays) -> tuple[str, Arrays]:
    """Return the label and the result as format 3 has them."""
    name, space, rest = label.partition(" ")
    if name == "_tops":
        result = result | {"runs": np.ones(len(result["rows"]), int)}
    elif name == "sweeps":
        result = {_RENAMED_GIBBS_KEYS.get(key, key): array for key, array in result.items()}
    elif name in ("adapt", "draw"):
        stats = dict(zip(STATS, result["stats"].T, strict=True))
        # Step sizes do not adapt during the draws, so any that differ there are mixed.
        is_mixed = name == "draw" and np.ptp(stats["step_size"]) > 0
        count, draws = int(stats["diverging"].sum()), len(result["stats"])
        countable = max(draws // _DRAWS_PER_COUNTABLE, count) if is_mixed else draws
        result = result | {"divergences": np.array([count, countable])}
    elif "diverging" in result:
        flags = result["diverging"]
        result = result | {"divergences": np.array([flags.sum(), flags.size])}
    return _RENAMED_JOBS.get(name, name) + space + rest, result
