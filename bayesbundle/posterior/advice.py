"""What a posterior says about the model and the data, and what to try next.

A posterior can be computed correctly and still answer a poor question, so none of this touches the
verdict. The thresholds are set so that a sound fit gets no advice.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from bayesbundle.dataset.dataset import Dataset, Series
from bayesbundle.model.distribution import Distribution
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.runtime.errors import counted, listed
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.convergence import LEAST_MODE_SHARE

# Only so many trade-offs are reported, since more would bury the other advice.
_MOST_TRADE_OFFS = 3
# Draws pile up at a bound if their nearest twentieth is within this share of the median's
# distance from it. A flat density gives 0.1, and one that rises linearly 0.3.
_PILED = 0.14
# A posterior that equals its prior has uniform quantiles in that prior. It counts as much like the
# prior if their sd is at least this share of a uniform's.
_LIKE_PRIOR_SD = 0.85
# The mean of those quantiles must also be this close to a half, or the data have moved the
# posterior.
_LIKE_PRIOR_SHIFT = 0.12
# A median conflicts with its prior if the prior has less than this mass beyond it.
_FAR_TAIL = 0.001
# Two parameters trade off above this correlation: given one, the other's sd falls to a fifth.
_TIED = 0.98
# Several parameters trade off along an eigenvector of their correlation matrix whose eigenvalue is
# under this. No pair of them need be strongly correlated.
_THIN = 0.004
# A parameter is named in such a trade-off if its loading is at least this share of the largest.
_LOADING = 0.3
# Residuals run on one side if their lag-one autocorrelation is above this, a size that matters.
_RUNS = 0.25
# That autocorrelation must also exceed so many standard errors, or short series would reach it by
# chance.
_RUNS_ERRORS = 2.8
# Residuals are biased if their mean is above so many sd of the noise, a size that matters.
_BIAS = 0.3
# The residuals' mean must also exceed so many standard errors.
_BIAS_ERRORS = 3.5
# A residual beyond so many sd is an outlier. Chance gives about one in 150,000.
_OUTLIER_SD = 4.5
# If more than one residual in so many is that far out, the noise is at fault and not single cells.
_OUTLIER_RARITY = 20
# The noise is too small if the residuals have so many times its variance, a size that matters.
_EXCESS_VARIANCE = 1.5
# A chi-squared test of the residuals' variance must also reject at this significance level.
_EXCESS_LEVEL = 2e-4
# This share of the draws, half in each tail, counts as the far draws.
_FAR_SHARE = 0.005
# An sd is unsteady if the far draws make it so many times as large as it is with them clipped.
_WIDENED = 1.1


def _sampler(result: PosteriorCore) -> Iterator[str]:
    """Yield advice about several modes and about divergences."""
    shares = [share for share in result.run.get("mode_shares", []) if share > LEAST_MODE_SHARE]
    if len(shares) > 1:
        yield (
            f"The posterior has several modes, with {listed([f'{s:.0%}' for s in shares])} of "
            "the draws, and means and intervals span them all. Look at the corner plot, and use "
            "priors that keep the mode that makes sense."
        )
    if count := result.run["divergences"]:
        yield (
            f"The sampler diverged in {counted(count, 'move')}, so a far tail or a narrow part of "
            "the posterior may have too few draws. Narrow the priors, above all those of noise "
            "levels and spreads."
        )


def _piled(key: str, x: Array, prior: Distribution) -> Iterator[str]:
    """Yield advice for each bound of the prior at which the draws x pile up."""
    if prior.kind in ("LogNormal", "LogLaplace", "Gamma", "Weibull") and not prior.truncated:
        return
    scale = np.log if prior.kind == "LogUniform" else np.asarray
    for side, bound in zip(("lower", "upper"), prior.fixed_support, strict=True):
        if bound is None:
            continue
        near, middle = np.quantile(np.abs(scale(x) - scale(bound)), [0.05, 0.5])
        if near < _PILED * middle:
            remedy = "The bound shapes the result: move it, unless it is physical."
            if bound == 0:
                remedy = "The data give only a limit on its size: try the model without it."
            yield f"{key} piles up at its prior's {side} bound, {bound:g}. {remedy}"


def _against_priors(result: PosteriorCore, draws: dict[str, Array]) -> Iterator[str]:
    """Yield advice about parameters that stay like their priors, pile up at a bound, or lie far out
    in a prior's tail."""
    assert result.dataset is not None
    prior_draws, loose = result.prior_values, []
    for key, x in draws.items():
        ordered = np.sort(prior_draws[key].ravel())
        quantiles = np.searchsorted(ordered, x) / len(ordered)
        wide = quantiles.std() > _LIKE_PRIOR_SD / np.sqrt(12)
        if wide and abs(quantiles.mean() - 0.5) < _LIKE_PRIOR_SHIFT:
            loose.append(key)
        elif piled := list(_piled(key, x, result.dataset.spec.priors[key])):
            yield from piled
        elif _is_far_out(np.median(quantiles), result.dataset.spec.priors[key]):
            yield (
                f"{key} is near {np.median(x):.3g}, far out in its prior's tail. Check its units, "
                "or widen the prior."
            )
    if loose:
        yield (
            f"The data say little about {listed(loose)}: the posterior is much like the prior. "
            "Use a value or prior from other work, or measure something that depends on it."
        )


def _is_far_out(q: float, prior: Distribution) -> bool:
    """Return whether the prior's quantile q lies far out in an unbounded tail. A wide prior also
    has little mass near a bound, but it does not conflict with a value there."""
    low, high = prior.support
    open_below = low is None or prior.family.exponentiated
    return bool((q > 1 - _FAR_TAIL and high is None) or (q < _FAR_TAIL and open_below))


def _resting_on_priors(result: PosteriorCore, said: list[str]) -> Iterator[str]:
    """Yield advice about the results that move with the priors' strength, unless what was `said`
    of the priors already names them."""
    found = result.run.get("prior_sensitivity", {})
    words = {word.strip(",.:") for text in said for word in text.split()}
    if names := sorted(
        (key for key in found if key not in words), key=lambda k: -found[k]["shift"]
    ):
        own = found[names[0]]
        before, after = (f"{x[0]:.3g} to {x[-1]:.3g}" for x in (own["now"], own["weaker"]))
        has_profiles = result.dataset is not None and not result.dataset.spec.local
        yield (
            f"The result for {listed(names)} rests partly on the priors. Were they half as strong, "
            f"the 90% interval of {names[0]} would be about {after}, not {before}, mostly for the "
            f"prior of {own['prior']}. Justify that prior"
            + (", or see what the data say alone with profile." if has_profiles else ".")
        )


def _far_draws(draws: dict[str, Array]) -> Iterator[str]:
    """Yield advice about parameters whose sd rests on a few far draws."""

    def is_widened(x: Array) -> bool:
        clipped = np.clip(x, *np.quantile(x, [_FAR_SHARE / 2, 1 - _FAR_SHARE / 2]))
        return bool(x.std() > _WIDENED * clipped.std())

    if widened := [key for key, x in draws.items() if is_widened(x)]:
        yield (
            f"A few far draws, in a long tail or a minor mode, widen the sd of {listed(widened)}, "
            "which therefore varies from seed to seed. Report quantiles."
        )


def _trade_offs(draws: dict[str, Array], where: str) -> Iterator[str]:
    """Yield advice about parameters of which the data fix a combination. Correlations are taken
    between normal scores, so that a curved ridge, such as a fixed product, shows too."""
    names, ranks = list(draws), np.argsort(np.argsort(list(draws.values())))
    if len(names) < 2:
        return
    correlation = np.corrcoef(special.ndtri((ranks + 0.5) / ranks.shape[1]))
    values, vectors = np.linalg.eigh(correlation)
    tied = [np.flatnonzero(np.abs(row) > _TIED) for row in correlation]
    loadings = np.abs(vectors.T[values < _THIN])
    tied += [np.flatnonzero(row > _LOADING * row.max()) for row in loadings]
    sets = {tuple(own) for own in tied if len(own) > 1}
    for own in sorted(a for a in sets if not any(set(a) < set(b) for b in sets))[:_MOST_TRADE_OFFS]:
        yield (
            f"{listed([names[i] for i in own])} trade off: the data fix a combination far better "
            f"than each one. Report that combination {where}, fix one of them, or "
            "measure another state."
        )


def _is_systematic(series: Series, z: Array, times: Array) -> bool:
    """Say whether a column's quantile residuals z are biased, or run on one side in time."""
    root_n, order = np.sqrt(len(z)), np.lexsort((times, series.group))
    neighbours = (np.diff(series.group[order]) == 0) & (np.diff(times[order]) > 0)
    centred = z[order] - z.mean()
    following = (centred[1:] * centred[:-1]) @ neighbours / (centred @ centred + 1e-300)
    has_runs = following > max(_RUNS, _RUNS_ERRORS / root_n)
    return bool(has_runs or abs(z.mean()) > max(_BIAS, _BIAS_ERRORS / root_n))


def _scatter(series: Series, z: Array, times: Array) -> Iterator[str]:
    """Yield advice about a column's outliers, or else about too little noise."""
    column, n = repr(series.column), len(z)
    worst, outliers = int(np.abs(z).argmax()), int(np.sum(~(np.abs(z) < _OUTLIER_SD)))
    if 0 < outliers <= max(n // _OUTLIER_RARITY, 1):
        yield (
            f"{column} has {counted(outliers, 'outlier')}, the worst at time {times[worst]:g}. "
            "Check those cells, or use StudentT noise."
        )
    elif z @ z > max(_EXCESS_VARIANCE * n, special.chdtri(n, _EXCESS_LEVEL)):
        yield (
            f"{column} scatters {np.sqrt(z @ z / n):.1f} times as much as its noise allows, so the "
            "intervals are too narrow. Make the noise's size a parameter; for counts, use "
            "NegativeBinomial."
        )


def _misfit(result: PosteriorCore, dataset: Dataset) -> Iterator[str]:
    """Yield advice on the residuals. A systematic miss explains a column's scatter too."""
    missed = []
    for series in dataset.series:
        z, times = result.residuals[series.column], dataset.times_of(series)
        if _is_systematic(series, z, times):
            missed.append(repr(series.column))
        else:
            yield from _scatter(series, z, times)
    if missed:
        is_pooled = len(dataset.groups) > 1 and not dataset.spec.local
        yield (
            f"The model misses {listed(missed)} systematically: the residuals stay on one side for "
            "long stretches, so the intervals are too narrow. Look at the fit for a missing "
            "process, or give the noise a correlation_time."
            + " If the groups differ, give them parameters in [groups.priors]."
            * is_pooled
        )


def advise(result: PosteriorCore) -> list[str]:
    """Return every piece of advice for a result. An unfinished fit gets none."""
    if not result.finished:
        return []
    dataset, advice = result.dataset, list(_sampler(result))
    shared = dataset.spec.shared if dataset else result.run.get("scalar_sites", ())
    draws = {key: result.draws[key].ravel() for key in shared}
    of_priors = list(_against_priors(result, draws)) if dataset else []
    advice += [*of_priors, *_resting_on_priors(result, of_priors)]
    advice += _far_draws(draws)
    # Trade-offs are sought only in a single mode, since separate modes correlate everything.
    if sum(share > LEAST_MODE_SHARE for share in result.run.get("mode_shares", ())) == 1:
        advice += _trade_offs(draws, "under [definitions]" if dataset else "by pyro.deterministic")
    if dataset:
        advice += _misfit(result, dataset)
    return advice
