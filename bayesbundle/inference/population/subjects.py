"""A posterior with a group more, or with one fewer."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from bayesbundle.dataset.dataset import Dataset
from bayesbundle.inference.attempt import ModelAttempt, Setup
from bayesbundle.inference.draw.interface import Chains
from bayesbundle.inference.population.marginal import Proposal
from bayesbundle.inference.search.subjects import effects_of, subject_modes
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import log_densities, outputs
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY
from bayesbundle.ode.solver import WORKING
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.posterior.posterior import Posterior, posterior_core
from bayesbundle.runtime.errors import InputError, UntrustworthyWarning, check_count, with_warning
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.importance import resample, smooth
from bayesbundle.verdict.reweighting import of_left_out_groups, of_update
from bayesbundle.verdict.verdict import verdict_of
from bayesbundle.verdict.verification import TIGHTER, verify

# `update` reweights at most this many of the posterior's draws,
_UPDATE_DRAWS = 6000
# and integrates over a group's own parameters with this many draws for each.
_UPDATE_GROUP_DRAWS = 32
# Each of a new group's modes is described by about this many draws.
_DRAWS_A_MODE = 400
# `leave_one_out` has every group to do, so it takes fewer draws,
_LEFT_OUT_DRAWS = 1500
# with more for each, because it takes the reciprocal of their mean.
_LEFT_OUT_GROUP_DRAWS = 48
# A group whose weights have a Pareto k over this gets `_UPDATE_DRAWS`, since k is itself noisy.
_HEAVY_PARETO_K = 0.25


def _grouped(posterior: Posterior) -> tuple[PosteriorCore, Dataset]:
    result = posterior_core(posterior)
    if not (result.dataset and result.dataset.spec.group_column and result.dataset.spec.shared):
        raise InputError("this needs a fit of a Model with [groups] and shared parameters.")
    result.dataset.spec.refuse_noise("left-out groups")
    return result, result.dataset


def _searched(alone: Dataset, shared: Arrays, rng: np.random.Generator) -> tuple[Proposal, float]:
    """Return a proposal for a new group, and the share of its mass in modes that it leaves out.

    As in a fit, there are two looks that owe nothing to each other: a tempering path from the
    prior, and a search for modes. The proposal covers what either finds.
    """
    proposal = Proposal.learned(alone, shared, rng)
    if not (alone.series and alone.spec.local):
        return proposal, 0.0
    density = effects_of(Density(Coordinates.of(alone)))
    some = {key: x[:: len(x) // _DRAWS_A_MODE + 1] for key, x in shared.items()}
    points = density.coordinates.points(proposal.draw(some, 1, rng)[0])
    out = outputs(density, points)
    best, gradient_cost = out[:, LOG_DENSITY].argmax(), out[:, COST].mean() * density.gradient_ratio
    for modes in subject_modes(Jobs(), density, points[best], gradient_cost, rng):
        draws = map(density.coordinates.values, modes.draw(points[:, : len(shared)], rng))
        return proposal.with_modes(list(draws), modes.mixture.weights), modes.left_out
    return proposal, 0.0


def _log_marginals(
    alone: Dataset, shared: Arrays, rng: np.random.Generator
) -> tuple[Array, Arrays, float]:
    """Return a group's log marginal likelihood for each draw of the shared parameters, up to a
    constant, a draw of its own parameters for each, and the share of its mass that is left out."""
    count, each = len(next(iter(shared.values()))), _UPDATE_GROUP_DRAWS if alone.spec.local else 1
    proposal, left_out = _searched(alone, shared, rng)
    values, weights = proposal.draw(shared, each, rng)
    log_marginals = special.logsumexp(weights, 1)
    if not np.isfinite(log_marginals).any():
        raise InputError(
            f"{alone.source}: no draw of the posterior can explain the samples of "
            f"{alone.spec.group_column} {alone.labels[0]}. Check their times, doses and units."
        )
    picks = np.arange(count) * each + (weights + rng.gumbel(size=weights.shape)).argmax(1)
    return log_marginals, {key: values[key][picks] for key in alone.spec.local}, left_out


def reweighted_attempt(
    density: Density, points: Array, chains: int, ess: float, rng: np.random.Generator
) -> ModelAttempt:
    """Return resampled points, which are worth at most `ess` draws, as chains with their
    verification."""
    lp, reference = log_densities(density, points), replace(density, rtol=WORKING / TIGHTER)
    verification = verify(
        points, lp, lambda rows: log_densities(reference, points[rows]), np.zeros(0), rng
    )
    shaped = points.reshape(chains, -1, density.dimension)
    resampled = Chains(shaped, {"lp": lp.reshape(chains, -1)}, most_ess=ess)
    return ModelAttempt(Setup(density), resampled, verification)


def with_groups(
    result: PosteriorCore, dataset: Dataset, seed: int, counted: Dataset | None = None
) -> PosteriorCore:
    """Return the posterior of a data set's groups, and of the shared parameters given those too.
    The `result` is reweighted. If it has `counted` some of their rows already, those are divided
    out."""
    assert result.dataset is not None
    study, rng, (chains, draws) = result.dataset, np.random.default_rng(seed), result.shape
    draws = min(draws, max(_UPDATE_DRAWS // chains, 1))
    shared = {k: x for k, x in result.values(chains * draws).items() if k in study.spec.shared}
    log_weights, own, left_out = np.zeros(chains * draws), [], 0.0
    with one_blas_thread():
        for g, label in enumerate(dataset.labels):
            log_marginals, values, lost = _log_marginals(dataset.of_group(g), shared, rng)
            if counted and label in counted.labels:
                earlier = counted.of_group(counted.labels.index(label))
                before, _, _ = _log_marginals(earlier, shared, rng)
                log_marginals = np.where(np.isfinite(before), log_marginals - before, -np.inf)
            log_weights, left_out = log_weights + log_marginals, max(left_out, lost)
            own.append(values)
    if not np.isfinite(log_weights).any():
        raise InputError(
            f"{dataset.source}: no one draw can explain all these groups. Check their rows."
        )
    weights, k = smooth(log_weights)
    values = shared | {key: np.hstack([x[key] for x in own]) for key in own[0]}
    rows = resample(weights, rng)
    density = Density(Coordinates.of(dataset, 1.0))
    points = density.coordinates.points({key: x[rows] for key, x in values.items()})
    attempt = reweighted_attempt(density, points, chains, float(1 / (weights @ weights)), rng)
    more = of_update(result.run, k, left_out, verdict_of(attempt.facts).converged)
    notes = [
        "The shared parameters rest on the study's groups too, whose posterior was reweighted."
    ]
    run = verdict_of(attempt.facts, more).record(notes)
    run |= {"finished": True, "sampler": "importance", "seed": int(seed), "seconds": {}}
    run["counted_groups"] = sorted({*result.run.get("counted_groups", ()), *study.labels})
    return attempt.posterior(attempt.facts, run)


def _left_out(alone: Dataset, values: Arrays, rng: np.random.Generator) -> tuple[float, float]:
    each = _LEFT_OUT_GROUP_DRAWS if alone.spec.local else 1
    _, weights = Proposal.around(alone, values, rng).draw(values, each, rng)
    log_marginals = special.logsumexp(weights, 1) - np.log(each)
    if not np.isfinite(log_marginals).all():
        return np.nan, np.inf
    # The reciprocal of a noisy estimate is too large, by about its relative variance.
    variances = (each * (special.softmax(weights, 1) ** 2).sum(1) - 1) / max(each - 1, 1)
    smoothed, k = smooth(-log_marginals)
    elpd = special.logsumexp(log_marginals + np.log(smoothed + 1e-300))
    return float(elpd + smoothed @ np.log1p(variances)), k


def leave_one_out(posterior: Posterior, *, seed: int = 0) -> Any:
    """Predict each group's data from all other groups', with its own parameters unknown.

    Args:
        posterior: A fit with groups.
        seed: Seeds the importance sampling.

    Returns:
        A DataFrame by group. `elpd` is the log density of its data: of two models, that with the
        higher sum predicts a new subject better. A row whose `pareto_k` is over 0.7 is unreliable,
        and gives a warning.
    """
    import pandas as pd

    check_count("seed", seed, 0)
    (result, dataset), rng, rows = _grouped(posterior), np.random.default_rng(seed), {}
    spec, few, many = dataset.spec, result.values(_LEFT_OUT_DRAWS), result.values(_UPDATE_DRAWS)
    with one_blas_thread():
        for g, group in enumerate(dataset.groups):
            for values in (few, many) if (alone := dataset.of_group(g)).series else ():
                own = {key: x[:, [g]] if key in spec.local else x for key, x in values.items()}
                rows[group.label] = _left_out(alone, own, rng)
                if rows[group.label][1] < _HEAVY_PARETO_K:
                    break
    pareto_ks = {label: k for label, (_, k) in rows.items()}
    for finding in of_left_out_groups(str(spec.group_column), pareto_ks):
        warnings.warn(finding.text, UntrustworthyWarning, stacklevel=2)
    with_warning(posterior)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["elpd", "pareto_k"])
    return table.rename_axis(spec.group_column)
