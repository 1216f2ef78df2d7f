"""`compare`: several fits of the same data, by their evidence and by leave-one-out."""

import os
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesbundle.analysis.answer import Answer, run_record
from bayesbundle.data.cells import EXACT
from bayesbundle.dataset.dataset import LIMIT, Dataset
from bayesbundle.inference.model_fit import suits_groups
from bayesbundle.inference.population.evidence import population_evidence
from bayesbundle.inference.population.subjects import leave_one_out
from bayesbundle.inference.search.starts import FAR
from bayesbundle.inference.verify.evidence import FULL_COST, log_evidence
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.noise.filtered import filtered, is_approximate
from bayesbundle.likelihood.prediction import pointwise, solve_groups
from bayesbundle.likelihood.target import outputs
from bayesbundle.likelihood.target_kernel import COST
from bayesbundle.model.hierarchy import is_random_effect
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.posterior.posterior import Posterior, loaded, posterior_core
from bayesbundle.runtime.errors import InputError, UntrustworthyWarning, check_count, with_warning
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.runtime.types import Array, PathLike
from bayesbundle.verdict.accuracy import MOST_EVIDENCE_ERROR
from bayesbundle.verdict.analysis import check_comparison
from bayesbundle.verdict.importance import smooth
from bayesbundle.verdict.verification import MOST_PARETO_K

# Leave-one-out reweights so many draws,
_DRAWS = 4000
# or fewer, down to a quarter of those, if their likelihoods would be more numbers than this.
_MOST_NUMBERS = 20_000_000


class Comparison(Answer):
    """Several fits of the same data, side by side."""

    def summary(self) -> Any:
        """Return a DataFrame by fit, the best first.

        `log_evidence` has the Monte Carlo error `log_evidence_se`, and gives each fit's
        `probability` if all were equally probable beforehand. `elpd` is the log density of each
        observation given all others, summed. `elpd_difference` is that less the best fit's, and has
        a standard error. `unreliable` counts the observations whose Pareto k is over 0.7.
        """
        return self._tables["summary"].copy()


class _LeftOut(NamedTuple):
    elpd: Array
    pareto_k: Array


def _named(fits: Any) -> dict[str, PosteriorCore]:
    if isinstance(fits, Iterator):
        fits = list(fits)
    if isinstance(fits, str) or not isinstance(fits, Collection) or len(fits) < 2:
        raise InputError("compare needs two or more fits. Pass a list of them, or a dict by name.")
    if not isinstance(fits, Mapping):
        names = [
            str(Path(x)) if isinstance(x, str | os.PathLike) else f"fit {i + 1}"
            for i, x in enumerate(fits)
        ]
        if len(set(names)) < len(names):
            raise InputError("one fit is given twice. Keep one.")
        fits = dict(zip(names, fits, strict=True))
    return {str(key): posterior_core(loaded(x)) for key, x in fits.items()}


def _cells(result: PosteriorCore) -> tuple[Array, Array]:
    """Return a fit's observed values in an order that owes nothing to its model, and that order."""
    if not (dataset := result.dataset):
        values = np.concatenate([[], *(np.ravel(x) for _, x in sorted(result.observed.items()))])
        return values[None], np.arange(len(values))
    series = dataset.series
    parts = [np.array([x.values, x.data[LIMIT], np.float32(dataset.times_of(x))]) for x in series]
    columns = np.concatenate([np.full(len(x.row), x.column) for x in series])
    cells = np.hstack(parts)
    order = np.lexsort((np.concatenate([x.row for x in series]), columns, *cells[::-1]))
    return cells[:2, order], order


def _counted(result: PosteriorCore) -> int:
    """Return how many of a model's observations have a discrete distribution."""
    series = result.dataset.series if result.dataset else ()
    return sum(int(np.sum(x.data[LIMIT] == EXACT)) for x in series if x.distribution.discrete)


def _check_same_data(results: Mapping[str, PosteriorCore]) -> None:
    (first, one), *others = results.items()
    for key, result in results.items():
        if result.rests_on_study:
            raise InputError(
                f"{key}: this is an update for new groups, and no whole fit. Compare the studies."
            )
    for key, other in others:
        mine, theirs = (np.sort(_cells(x)[0][0]) for x in (one, other))
        is_alike = bool(one.dataset) == bool(other.dataset)
        if is_alike and one.dataset:
            mine, theirs = _cells(one)[0], _cells(other)[0]
        if mine.shape != theirs.shape or not np.allclose(mine, theirs, 1e-6, 0):
            raise InputError(
                f"{first} and {key} are not fits of the same observations, so neither their "
                "evidence nor their predictions can be compared. Fit both to the same cells, on "
                "the same scale."
            )
        if _counted(one) != _counted(other) and is_alike:
            raise InputError(
                f"of {first} and {key}, one gives a column probabilities and the other densities, "
                "which cannot be compared. Fit both as counts, or both as continuous values."
            )


def _evidence(result: PosteriorCore, rng: np.random.Generator) -> tuple[float, float]:
    """Return the fit's own log evidence and its error, or else find them from its draws."""
    stored = [result.run.get(key) for key in ("log_evidence", "log_evidence_se")]
    if "log_evidence" in result.run or not result.dataset or is_approximate(result.dataset):
        return tuple(np.nan if x is None else x for x in stored)  # type: ignore[return-value]
    values, coordinates = result.values(), Coordinates.of(filtered(result.dataset), 1.0)
    with np.errstate(all="ignore"):
        some = coordinates.points(result.values(1000))
        if coordinates.hierarchical.any():
            coordinates = coordinates.recentred(coordinates.best_centrings(some))
        points = np.nan_to_num(coordinates.points(values), posinf=FAR, neginf=-FAR)
    density, jobs = Density(coordinates), Jobs()
    cost = float(outputs(density, points[:8])[:, COST].mean())
    found = log_evidence(jobs, density, points.reshape(*result.shape, -1), rng, cost, FULL_COST)
    if suits_groups(found, density):
        by_group = population_evidence(jobs, density.dataset, result.values(3000), cost, rng)
        found = by_group if by_group[1] < found[1] or np.isnan(found[1]) else found
    return found if found[1] < MOST_EVIDENCE_ERROR else (np.nan, np.nan)


def _are_cells_independent(dataset: Dataset | None) -> bool:
    return not dataset or not (
        dataset.spec.system.noise or any(x.distribution.marginal for x in dataset.series)
    )


def _by_cell(result: PosteriorCore) -> _LeftOut:
    """Leave out each cell in turn, by Pareto-smoothed importance sampling (Vehtari et al. 2017)."""
    if dataset := result.dataset:
        order = _cells(result)[1]
        values = result.values(int(np.clip(_MOST_NUMBERS // len(order), _DRAWS // 4, _DRAWS)))
        terms = np.hstack(list(pointwise(dataset, values, solve_groups(dataset, values)).values()))[
            :, order
        ]
    else:
        total = int(np.prod(result.shape))
        terms = np.hstack([x.reshape(total, -1) for _, x in sorted(result.pointwise.items())])
    terms, rows = terms[np.isfinite(terms).all(1)], []
    for logs in terms.T:
        weights, k = smooth(-logs)
        rows.append((special.logsumexp(logs, b=weights), k))
    return _LeftOut(*np.array(rows).T)


def _by_group(result: PosteriorCore, seed: int) -> _LeftOut:
    # The comparison's own verdict says what these warnings would.
    with warnings.catch_warnings(action="ignore", category=UntrustworthyWarning):
        table = leave_one_out(Posterior(result), seed=seed).sort_index()
    return _LeftOut(table["elpd"].to_numpy(), table["pareto_k"].to_numpy())


def _left_out(results: Sequence[PosteriorCore], seed: int) -> tuple[str, list[_LeftOut]]:
    """Return what is left out, and each fit's predictions of it. There are none if it cannot be
    done."""
    datasets = [x.dataset for x in results]
    if all(datasets):
        specs = [x.spec for x in datasets if x]
        has_effects = any(is_random_effect(key, x) for x in specs for key in x.local)
        share_groups = len({frozenset(x.labels) for x in datasets if x}) == 1
        can_be = all(x.group_column and x.shared and not x.system.noise for x in specs)
        if (
            share_groups
            and can_be
            and (has_effects or not all(map(_are_cells_independent, datasets)))
        ):
            return "group", [_by_group(x, seed) for x in results]
    elif any(datasets) or not all(x.pointwise for x in results):
        return "", []
    if not all(map(_are_cells_independent, datasets)):
        return "", []
    found = [_by_cell(x) for x in results]
    return ("observation", found) if len({len(x.elpd) for x in found}) == 1 else ("", [])


def compare(
    fits: Sequence[Posterior | PathLike] | Mapping[str, Posterior | PathLike], *, seed: int = 0
) -> Comparison:
    """Compare fits of the same data by their evidence, and by how they predict what is left out.

    Args:
        fits: Two or more fits or their folders, in a list or in a dict by name. The evidence of any
            that lacks one is found from its draws.
        seed: Seeds the sampling for that.

    Returns:
        A table with a row for each fit, and a verdict. If there are random effects, whole groups
        are left out, and otherwise single observations.
    """
    import pandas as pd

    check_count("seed", seed, 0)
    results, rng = _named(fits), np.random.default_rng(seed)
    _check_same_data(results)
    with one_blas_thread():
        evidences = np.array([_evidence(x, rng) for x in results.values()], float)
        unit, left_out = _left_out(list(results.values()), seed)
    columns: dict[str, Any] = {"log_evidence": evidences[:, 0], "log_evidence_se": evidences[:, 1]}
    columns["probability"] = special.softmax(evidences[:, 0])
    columns |= dict.fromkeys(("elpd", "elpd_difference", "difference_se", "unreliable"), np.nan)
    if left_out:
        each = np.array([x.elpd for x in left_out])
        differences = each - each[np.nan_to_num(each.sum(1), nan=-np.inf).argmax()]
        columns["elpd"], columns["elpd_difference"] = each.sum(1), differences.sum(1)
        columns["difference_se"] = differences.std(1) * np.sqrt(each.shape[1])
        columns["unreliable"] = [int(np.sum(x.pareto_k > MOST_PARETO_K)) for x in left_out]
    table = pd.DataFrame(columns, pd.Index(list(results), name="fit"))
    has_evidence = table["log_evidence"].notna().all()
    table = table.sort_values("log_evidence" if has_evidence else "elpd", ascending=False)
    rows = table.to_dict("index")
    untrusted = [key for key, x in results.items() if not x.run["trustworthy"]]
    run = run_record(
        "compare", check_comparison(rows, untrusted, unit), fits=rows, left_out=unit, seed=int(seed)
    )
    return with_warning(Comparison(run, {"summary": table}, None))
