"""Which results move with the priors' strength, by power-scaling (Kallioinen et al. 2024).

Raising a prior to a power makes it stronger or weaker. To first order, that changes the posterior
mean of anything by its covariance with the log prior, so the draws at hand tell it without a solve.
A power does not move a bound, so a prior is also made stronger by drawing its bounds in.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import name
from bayesbundle.model.distribution import VALUE, Distribution
from bayesbundle.model.hierarchy import is_random_effect, parents_of
from bayesbundle.posterior.core import PosteriorCore, flatten
from bayesbundle.runtime.types import Array, Arrays

# The median and the ends of the 90% interval are followed.
_LEVELS = np.array([0.05, 0.5, 0.95])
# One of them is sensitive if doubling the priors' strength moves it by so many posterior sds. For
# a normal posterior, that is when a third of its precision comes from the prior.
_NOTABLE_SHIFT = 0.2
# The shift must also be this many times its Monte Carlo error.
_STANDARD_ERRORS = 3.5
# A quantile's indicator is smoothed over this many sds, which makes its covariance less noisy.
_SMOOTHING = 0.2
# The posterior's density at a bound is that of a strip, which is this share of its 90% interval.
_STRIP = 0.04
# A flat prior's range goes as one over the root of its strength. So if the posterior fills it,
# drawing both bounds in by such a strip raises the log of the strength by this much.
_STRIP_STRENGTH = 4 * 0.9 * _STRIP
# So many draws are enough, and keep this a small part of any fit.
_MOST_DRAWS = 4000
# Only so many parameters are looked at, those that come first.
_MOST_NAMES = 500
# A mean under a prior is taken over so many of its quantiles.
_RANKS = 8
# These priors are scaled as densities of the log, so that their centres stay where they are.
_OF_LOGS = ("LogNormal", "LogLaplace", "LogUniform", "Gamma", "Weibull")


class PriorAtDraws(NamedTuple):
    """A prior's family, and its log density at the draws. `bounds` are those that the user chose:
    numbers, or arrays like the density."""

    kind: str
    log_density: Array
    bounds: Sequence[float | Array] = ()


def log_priors_of(result: PosteriorCore) -> Arrays:
    """Return each parameter's log prior density, in the shape of its draws."""
    if not (dataset := result.dataset):
        return result.log_priors
    priors, known = dataset.spec.priors, result.values() | dataset.covariates
    logs = evaluate([prior.log_density(name(key)) for key, prior in priors.items()], known)
    return {
        key: np.broadcast_to(x, known[key].shape).reshape(result.draws[key].shape)
        for key, x in zip(priors, logs, strict=True)
    }


def _scaled(kind: str, x: Array, logs: Array) -> Array:
    """Return the log densities on the scale on which this family is raised to a power."""
    if kind == "Beta":
        return logs + np.log(x * (1 - x))
    return logs + np.log(x) if kind in _OF_LOGS else logs


def _mean_scaled(prior: Distribution, known: Arrays) -> Array:
    """Return the mean of that under a prior, given each draw of the parameters that shape it. A
    stronger prior must still sum to one for each of those, or it would also pull on them."""
    x = prior.quantile((np.arange(_RANKS)[:, None, None] + 0.5) / _RANKS, known)
    (logs,) = evaluate([prior.log_density(name(VALUE))], known | {VALUE: x})
    with np.errstate(all="ignore"):
        return _scaled(prior.kind, x, logs).mean(0)


def _model_priors(result: PosteriorCore) -> dict[str, PriorAtDraws]:
    assert result.dataset is not None
    spec, found = result.dataset.spec, {}
    known = result.values() | result.dataset.covariates
    for key, logs in log_priors_of(result).items():
        prior = spec.priors[key]
        chosen = prior.support if "Uniform" in prior.kind else (prior.low, prior.high)
        bounds = evaluate([x for x in chosen if x is not None], known)
        shaped = [np.broadcast_to(x, known[key].shape).reshape(logs.shape) for x in bounds]
        if not is_random_effect(key, spec):
            if parents_of(key, spec):
                usual = np.broadcast_to(_mean_scaled(prior, known), known[key].shape)
                logs = logs - usual.reshape(logs.shape)
            found[key] = PriorAtDraws(prior.kind, logs, shaped)
    return found


def _score(kind: str, x: Array, logs: Array, bounds: Sequence[Array]) -> Array:
    """Return the slope of the log prior in the log of its strength, for draws (draws, entries)."""
    scale = np.log if kind in _OF_LOGS else np.asarray
    strip = _STRIP * np.ptp(np.quantile(scale(x), _LEVELS, axis=0), axis=0)
    # A bound of zero is a fact, and no belief.
    near = [(np.abs(scale(x) - scale(bound)) < strip) & (bound != 0) for bound in bounds]
    drawn_in = -np.sum([np.zeros(x.shape), *near], axis=(0, 2)) / _STRIP_STRENGTH
    if "Uniform" in kind:
        return drawn_in
    return drawn_in + _scaled(kind, x, logs).sum(1)


def _indicators(draws: Array) -> Array:
    """Return an array (levels, draws, names) whose mean changes by the shift of each quantile, in
    sds of the normal scores."""
    count, scores = len(draws), np.empty(draws.shape)
    normal = special.ndtri((np.arange(count) + 0.5) / count)
    np.put_along_axis(scores, np.argsort(draws, 0), normal[:, None], 0)
    above = special.expit((scores - special.ndtri(_LEVELS)[:, None, None]) / _SMOOTHING)
    slopes = (above * (1 - above)).mean(1, keepdims=True) / _SMOOTHING
    return (above - above.mean(1, keepdims=True)) / slopes


def _sensitive(
    names: Sequence[str], draws: Array, scores: Mapping[str, Array], ess: float
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each sensitive name, with the prior that moves it most and its shifted quantiles."""
    each = np.log(2) * np.column_stack(list(scores.values()))
    each = np.nan_to_num(each, posinf=0, neginf=0)
    each = np.column_stack([each, each.sum(1)])
    each -= each.mean(0)
    indicators = _indicators(draws).transpose(0, 2, 1)
    shifts = indicators @ each / len(draws)
    errors = np.sqrt(np.maximum(indicators**2 @ each**2 / len(draws) - shifts**2, 0) / ess)
    is_notable = np.abs(shifts) > np.maximum(_NOTABLE_SHIFT, _STANDARD_ERRORS * errors)
    keys = list(scores)
    for i, key in enumerate(names):
        # With many priors their sum is noisy, so a parameter's own prior is also judged alone.
        own = [k for k, x in enumerate(keys) if x in (key, key.rpartition("[")[0])]
        judged = next((k for k in (-1, *own) if is_notable[:, i, k].any()), None)
        if judged is None:
            continue
        shift = shifts[:, i, judged]
        weaker, now, stronger = (
            np.quantile(draws[:, i], special.ndtr(special.ndtri(_LEVELS) + sign * shift)).tolist()
            for sign in (-1, 0, 1)
        )
        cause = keys[int(np.abs(shifts[np.abs(shift).argmax(), i, :-1]).argmax())]
        figures = {"weaker": weaker, "now": now, "stronger": stronger}
        yield key, {"prior": cause, "shift": float(np.abs(shift).max()), **figures}


def with_prior_sensitivity(
    result: PosteriorCore,
    priors: Mapping[str, PriorAtDraws] | None = None,
    computed: Collection[str] = (),
) -> PosteriorCore:
    """Return the result with `prior_sensitive` and `prior_sensitivity` in its run. A program gives
    its own `priors`, and names the sites that are `computed` from its parameters."""
    found: dict[str, Any] = {}
    if result.finished and result.dataset:
        priors = _model_priors(result)
        computed = [key for key in result.draws if key not in result.dataset.spec.priors]
    parameters, total = list[str](), result.shape[0] * result.shape[1]
    if priors and result.finished:
        rows = np.linspace(0, total - 1, min(total, _MOST_DRAWS)).astype(int)

        def thinned(array: Array) -> Array:
            return array.reshape(total, -1)[rows]

        scores = {}
        for key, (kind, logs, bounds) in priors.items():
            draws = result.draws[key]
            ends = [thinned(np.broadcast_to(x, draws.shape)) for x in bounds]
            with np.errstate(all="ignore"):
                scores[key] = _score(kind, thinned(draws), thinned(logs), ends)
        shown = [*priors, *(key for key in computed if result.draws[key].ndim == 2)]
        names, flat = flatten({key: result.draws[key] for key in shown}, result.labels)
        draws = thinned(flat[..., :_MOST_NAMES])
        varies = np.flatnonzero(np.isfinite(draws).all(0) & (draws != draws[0]).any(0))
        ess = max(min(result.least_ess, len(rows)), 1)
        found = dict(_sensitive([names[i] for i in varies], draws[:, varies], scores, ess))
        parameters = [key for key in found if key not in computed]
    return replace(
        result, run=result.run | {"prior_sensitive": parameters, "prior_sensitivity": found}
    )
