"""Adding the quantities of [derived] to a result."""

from dataclasses import replace

import numpy as np

from bayesbundle.dataset.derived import derived_values
from bayesbundle.posterior.core import PosteriorCore, flatten, location_columns
from bayesbundle.verdict.diagnostics import convergence


def _remarks(key: str, draws: np.ndarray) -> list[str]:
    never, undefined = np.isinf(draws).mean(), np.isnan(draws).mean()
    return [
        f"{key} is infinite in {never:.1%} of the draws, as a first time is if it never comes. "
        "Read its quantiles, or set a later [time] end."
    ] * bool(never) + [
        f"{key} has no value in {undefined:.1%} of the draws, so it has no summary. A solve failed "
        "there, or a time that it needs is before the start or never comes."
    ] * bool(undefined)


def with_derived(result: PosteriorCore) -> PosteriorCore:
    """Return the result with each quantity's draws, and its rows of the summary. They take solves,
    so a fit that ran out of time goes without."""
    dataset = result.dataset
    if not (dataset and dataset.spec.quantities.keys and result.finished):
        return result
    found = derived_values(dataset.spec, dataset.groups, result.values(), dataset.end)
    groups = [group.label for group in dataset.groups]
    labels = {key: groups for key, x in found.items() if x.shape[1] > 1}
    draws = {k: x.reshape(*result.shape, *[len(groups)] * (k in labels)) for k, x in found.items()}
    names, flat = flatten(draws, labels)
    # Ranks and quantiles make sense of an infinity, but arithmetic on it does not.
    bounded = np.clip(flat, -1e100, 1e100)
    located = location_columns(bounded.reshape(-1, len(names)))
    for key, column in located.items():
        is_endless = np.abs(column) > 1e50
        located[key] = np.where(
            is_endless, np.nan if key == "sd" else np.inf * np.sign(column + 1e-300), column
        )
    with np.errstate(all="ignore"):
        mixing = convergence(np.nan_to_num(bounded))
    if result.run["verification"]["outcome"] == "corrected":
        # Resampling has shuffled the draws, which hides how the chains mixed.
        mixing |= {
            k: np.minimum(mixing[k], np.nanmin(result.table[k])) for k in ("ess_bulk", "ess_tail")
        }
    own = {"parameter": np.array(names), **located, **mixing}
    notes = [text for key, x in draws.items() for text in _remarks(key, x)]
    return replace(
        result,
        draws=result.draws | draws,
        labels=result.labels | labels,
        table={key: np.concatenate([column, own[key]]) for key, column in result.table.items()},
        run=result.run | {"notes": [*result.run["notes"], *notes]},
    )
