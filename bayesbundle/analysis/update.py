"""`update`: a posterior with more rows of data."""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from bayesbundle.analysis.answer import fitted_model
from bayesbundle.analysis.particles import carried_over
from bayesbundle.dataset.added_rows import changes_the_past, with_rows_added
from bayesbundle.dataset.binding import bind
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.dataset.joining import Joiner
from bayesbundle.dataset.rows import Rows, is_new
from bayesbundle.inference.model_fit import ModelFit
from bayesbundle.inference.population.subjects import reweighted_attempt, with_groups
from bayesbundle.inference.search.starts import FAR
from bayesbundle.inference.settings import Settings
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.noise.filtered import filtered, is_approximate
from bayesbundle.likelihood.residuals import residuals
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.posterior.posterior import Posterior
from bayesbundle.runtime.errors import InputError, InputWarning, check_count, listed, with_warning
from bayesbundle.runtime.jobs import open_jobs
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.runtime.types import PathLike, Progress
from bayesbundle.verdict.reweighting import MOST_SURPRISE, inherited_caveats
from bayesbundle.verdict.verdict import verdict_of

# At most so many of the posterior's draws are carried over.
_DRAWS = 4000
# The new cells' residuals are averaged over so many of those.
_RESIDUAL_DRAWS = 40


def _misfit(joined: Dataset, values: dict[str, Any]) -> float:
    """Return by how many nats the new cells fit worse than by chance: minus the log of their
    p-value."""
    rows = np.linspace(0, len(next(iter(values.values()))) - 1, _RESIDUAL_DRAWS).astype(int)
    scores = residuals(joined, {key: x[rows] for key, x in values.items()})
    new = np.concatenate([scores[x.column][is_new(joined, x)] for x in joined.series])
    return float(-np.log(special.chdtrc(len(new), new @ new) + 1e-300))


def _carried(result: PosteriorCore, joined: Dataset, seed: int) -> PosteriorCore | None:
    """Return the posterior by reweighting, and by moves if it takes those. Return None if the
    result could not be trusted."""
    assert result.dataset is not None
    began, rng, chains = time.perf_counter(), np.random.default_rng(seed), result.shape[0]
    old, new = (Density(Coordinates.of(filtered(x), 1.0)) for x in (result.dataset, joined))
    values = result.values(min(result.shape[1], max(_DRAWS // chains, 1)) * chains)
    with np.errstate(all="ignore"):
        points = np.nan_to_num(new.coordinates.points(values), posinf=FAR, neginf=-FAR)
    ess = min(result.least_ess, np.nanmin(result.table["ess_tail"], initial=np.inf))
    if not (found := carried_over(old, new, points, ess, MOST_SURPRISE, rng)):
        return None
    surprise = found.surprise + _misfit(joined, new.coordinates.values(found.points))
    if not surprise <= MOST_SURPRISE:
        return None
    attempt = reweighted_attempt(new, found.points, chains, found.ess, rng)
    method = "moves" if found.sweeps else "reweighting"
    how = f", and moved by {found.sweeps} sweeps" * bool(found.sweeps)
    notes = [f"The earlier posterior's draws were reweighted by the new rows{how}."]
    run = verdict_of(attempt.facts, inherited_caveats(result.run)).record(notes)
    if not run["trustworthy"]:
        return None
    run |= {"finished": True, "sampler": "importance", "seed": int(seed)}
    run |= {"update": {"method": method, "surprise": surprise}}
    if np.isfinite(result.run.get("log_evidence") or np.nan):
        error = np.sqrt(max(found.surprise, 0.01) * 2 / min(found.ess, ess))
        run["log_evidence"] = result.run["log_evidence"] + found.log_ratio
        run["log_evidence_se"] = float(np.hypot(result.run["log_evidence_se"], error))
    return attempt.posterior(
        attempt.facts, run | {"seconds": {"update": time.perf_counter() - began}}
    )


def _fitted_anew(
    result: PosteriorCore, joined: Dataset, seed: int, progress: Progress | None
) -> PosteriorCore:
    run = result.run
    engine = run.get("asked", {}).get("engine", "bundle")
    settings = Settings(engine=engine, seed=seed, evidence="log_evidence" in run)
    with open_jobs(progress, None, None, time.monotonic()) as jobs:
        fitted = ModelFit(joined, None, settings, np.random.default_rng(seed), jobs).run()
    note = "The earlier draws could not be carried over safely, so all rows were fitted anew."
    return replace(
        fitted,
        run=fitted.run | {"update": {"method": "fit"}, "notes": [*fitted.run["notes"], note]},
    )


def _new_groups(result: PosteriorCore, joiner: Joiner, new: Rows, data: Any) -> Dataset:
    """Read a table of groups that the posterior does not hold."""
    dataset = bind(joiner.spec, data, is_part=True, habits=joiner.fitted.habits)
    if counted := sorted(set(result.run.get("counted_groups", ())).intersection(dataset.labels)):
        warnings.warn(
            f"The posterior already rests on rows of {listed(counted)}, and takes these for "
            "another group's. If they are the same, update the study's own fit.",
            InputWarning,
            stacklevel=3,
        )
    # Dates must count from the study's first day, and not from this table's.
    return joiner.bound(new) if dataset.origin and not joiner.spec.reads_events else dataset


def update(
    posterior: Posterior | PathLike, data: Any, *, seed: int = 0, progress: Progress | None = None
) -> Posterior:
    """Return a posterior with more rows of data, usually far quicker than a new fit would.

    The draws are reweighted, and also moved if the weights thin out. If the new rows say too much
    for that, or contradict the old ones, all rows are fitted anew.

    Args:
        posterior: A fit, or its folder.
        data: The further rows, in a table like the fit's. Copies of fitted rows count once.
        seed: Seeds the resampling and the moves.
        progress: As for `fit`.

    Returns:
        The posterior given all the rows. If they are all of new groups, such as a new patient, it
        holds the shared parameters and the new groups' own, and not those of the study's groups.
    """
    check_count("seed", seed, 0)
    result, fitted = fitted_model(posterior, "update")
    joiner, spec = Joiner(fitted), fitted.spec
    new = joiner.read(data)
    are_new = set(fitted.labels).isdisjoint(joiner.labels(new).tolist())
    if spec.group_column and spec.shared and are_new and not spec.system.noise:
        return with_warning(
            Posterior(with_groups(result, _new_groups(result, joiner, new, data), seed))
        )
    if not joiner.has_rows:
        raise InputError(
            "this fit did not store its event table, so no rows can be added to its subjects. Fit "
            "the whole table, or give a new subject a new label."
        )
    rows = with_rows_added(joiner, new)
    joined = replace(joiner.bound(rows), source=f"{fitted.source} and {new.source}")
    for doubt in joined.doubts:
        warnings.warn(doubt, InputWarning, stacklevel=2)
    is_past_changed = changes_the_past(joiner, rows)
    if not (is_past_changed or any(is_new(joined, x).any() for x in joined.series)):
        raise InputError(
            f"{new.source}: there is no observation here that the fit lacks. Add some."
        )
    if result.rests_on_study:
        return with_warning(Posterior(with_groups(result, joined, seed, counted=fitted)))
    is_alike = joined.labels == fitted.labels or not spec.local
    is_sound = result.run["trustworthy"] and not (is_past_changed or is_approximate(joined))
    with one_blas_thread():
        carried = _carried(result, joined, seed) if is_alike and is_sound else None
    return with_warning(Posterior(carried or _fitted_anew(result, joined, seed, progress)))
