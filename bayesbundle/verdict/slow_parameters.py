"""For chains that have not converged: which parameters have mixed, and what holds the rest back."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from bayesbundle.runtime.errors import listed
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.convergence import converged_ess
from bayesbundle.verdict.facts import Facts
from bayesbundle.verdict.findings import Finding, note, problem

# A parameter has mixed, well enough for a first look, under this R-hat and with this ESS.
_MIXED_R_HAT = 1.05
_MIXED_ESS = 100
# With fewer draws in a chain, nothing can be said of any parameter.
_FEWEST_DRAWS = 10
# The advice is about this many of the slowest parameters.
_SLOWEST = 5
# Draws of a positive parameter that span this many decades show that the data leave it open.
_MANY_DECADES = 2
# Two parameters whose ranks are correlated by this much lie on a ridge.
_RIDGE_CORRELATION = 0.9
# Ranks are taken of at most this many draws.
_MOST_RANKED = 2000


def _is_mixed(facts: Facts) -> Array:
    """Return for each parameter whether it has mixed. One that its support fixes has."""
    rows = {key: column[: len(facts.free)] for key, column in facts.summary.items()}
    ess = np.minimum(rows["ess_bulk"], rows["ess_tail"])
    return ~facts.free | ((rows["r_hat"] < _MIXED_R_HAT) & (ess >= _MIXED_ESS))


def unmixed(facts: Facts) -> list[str]:
    """Return the parameters that have not mixed, the slowest first."""
    order = np.argsort(facts.summary["ess_bulk"][: len(facts.free)], kind="stable")
    return [str(x) for x in facts.summary["parameter"][order[~_is_mixed(facts)[order]]]]


def _remedies(facts: Facts, slowest: list[str]) -> Iterator[str]:
    names, count = facts.summary["parameter"][: len(facts.free)].tolist(), facts.stats["lp"].size
    draws = np.hstack([x.reshape(count, -1) for x in facts.draws.values()])[:, : len(names)]
    draws, rows = draws[:: count // _MOST_RANKED + 1], [names.index(key) for key in slowest]
    low, high = np.quantile(draws[:, rows], [0.05, 0.95], axis=0)
    if wide := list(compress(slowest, (low > 0) & (high > low * 10.0**_MANY_DECADES))):
        yield (
            f"The draws of {listed(wide)} span over {_MANY_DECADES} decades, so fixed values or "
            "narrower priors would help."
        )
    ranks = np.argsort(np.argsort(draws, axis=0), axis=0) - (len(draws) - 1) / 2
    ranks *= np.ptp(draws, axis=0) > 0
    correlations = np.abs(ranks[:, rows].T @ ranks) / (len(draws) * (len(draws) ** 2 - 1) / 12)
    correlations[np.arange(len(rows)), rows] = 0
    if correlations.max() > _RIDGE_CORRELATION:
        slow, other = np.unravel_index(correlations.argmax(), correlations.shape)
        yield f"{slowest[slow]} and {names[other]} move together, so fixing one would help."


def check_slow_parameters(facts: Facts) -> Iterator[Finding]:
    if facts.stats["lp"].shape[1] < _FEWEST_DRAWS or converged_ess(facts):
        return
    slow, total = unmixed(facts), int(facts.free.sum())
    if not slow:
        yield note("slow_parameters", "Every parameter has mixed, and only more draws are needed.")
        return
    text = f"{total - len(slow)} of {total} parameters have mixed, but not {listed(slow)}."
    if len(slow) == total:
        text = f"No parameter has mixed, and the slowest is {slow[0]}."
    yield note("slow_parameters", " ".join([text, *_remedies(facts, slow[:_SLOWEST])]))


def on_ridge(undetermined: Sequence[str], combinations: Sequence[str]) -> Finding:
    """Return the finding for chains that are slow along parameters that no such data determine."""
    only = f", only {listed(combinations)}" if combinations else ""
    remedy = "Fix one of them, or make those combinations the parameters." if only else "Fix them."
    text = f"These measurements cannot determine {listed(undetermined)}{only}."
    return problem("ridge", f"{text} Sampling is slow along the ridge that this leaves. {remedy}")
