"""What a posterior says about the model and the data, and what to try next.

A posterior can be computed rightly and still answer a poor question, so none of this touches the
verdict. The thresholds are set so that a sound fit gets no advice.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from bayesbundle._types import Array
from bayesbundle.likelihood.dataset import Series
from bayesbundle.model.distribution import Distribution
from bayesbundle.posterior.core import MATTERS, PosteriorCore

_MOST_NAMED = 6
# An sd is unsteady if this share of the draws makes it so many times larger.
_FAR_SHARE, _WIDENED = 0.005, 1.1


def listed(names: Sequence[str]) -> str:
    names = list(names)
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _sampler(result: PosteriorCore) -> Iterator[str]:
    shares = [share for share in result.run.get("mode_shares", []) if share > MATTERS]
    if len(shares) > 1:
        yield (
            f"The posterior has several modes, with {listed([f'{s:.0%}' for s in shares])} of "
            "the draws, and means and intervals span them all. Look at the corner plot, and use "
            "priors that keep the mode that makes sense."
        )
    if count := result.run["divergences"]:
        yield (
            f"{count} transition(s) diverged, so a far tail or a narrow part of the posterior may "
            "be thin. Narrow the priors, above all those of scales."
        )


def _piled(key: str, x: Array, prior: Distribution) -> Iterator[str]:
    """Against a bound, the nearest twentieth of the draws is about a tenth as far as the median."""
    if prior.kind in ("LogNormal", "LogLaplace", "Gamma", "Weibull") and not prior.truncated:
        return
    scale = np.log if prior.kind == "LogUniform" else np.asarray
    for side, bound in zip(("lower", "upper"), prior.support, strict=True):
        if bound is None or bound.op != "number":
            continue
        near, middle = np.quantile(np.abs(scale(x) - scale(bound.value)), [0.05, 0.5])
        if near < 0.14 * middle:
            remedy = "The bound shapes the result: move it, unless it is physical."
            if bound.value == 0:
                remedy = "The data give only a limit on its size: try the model without it."
            yield f"{key} piles up at its prior's {side} bound, {bound.value:g}. {remedy}"


def _against_priors(result: PosteriorCore, draws: dict[str, Array]) -> Iterator[str]:
    assert result.dataset is not None
    prior_draws, loose = result.prior_values, []
    for key, x in draws.items():
        ordered = np.sort(prior_draws[key].ravel())
        levels = np.searchsorted(ordered, x) / len(ordered)
        # Under the prior itself, the levels would be uniform.
        if levels.std() > 0.85 / np.sqrt(12) and abs(levels.mean() - 0.5) < 0.12:
            loose.append(key)
        elif piled := list(_piled(key, x, result.dataset.spec.priors[key])):
            yield from piled
        elif _is_far_out(np.median(levels), result.dataset.spec.priors[key]):
            yield (
                f"{key} is near {np.median(x):.3g}, far out in its prior's tail. Check its units, "
                "or widen the prior."
            )
    if loose:
        yield (
            f"The data say little about {listed(loose)}: the posterior is much like the prior. "
            "Use a value or prior from other work, or measure something that depends on it."
        )


def _is_far_out(level: float, prior: Distribution) -> bool:
    """A wide prior has little mass near a bound, but no quarrel with a value there."""
    low, high = prior.support
    open_below = low is None or prior.family.exponentiated
    return bool((level > 0.999 and high is None) or (level < 0.001 and open_below))


def _far_draws(draws: dict[str, Array]) -> Iterator[str]:
    def is_widened(x: Array) -> bool:
        clipped = np.clip(x, *np.quantile(x, [_FAR_SHARE / 2, 1 - _FAR_SHARE / 2]))
        return bool(x.std() > _WIDENED * clipped.std())

    if widened := [key for key, x in draws.items() if is_widened(x)]:
        yield (
            f"A few far draws, in a long tail or a minor mode, widen the sd of {listed(widened)}, "
            "which therefore varies from seed to seed. Report quantiles."
        )


def _trade_offs(draws: dict[str, Array], where: str) -> Iterator[str]:
    """On normal scores, so that a curved ridge such as a fixed product shows too."""
    names, ranks = list(draws), np.argsort(np.argsort(list(draws.values())))
    if len(names) < 2:
        return
    correlation = np.corrcoef(special.ndtri((ranks + 0.5) / ranks.shape[1]))
    values, vectors = np.linalg.eigh(correlation)
    tied = [np.flatnonzero(np.abs(row) > 0.98) for row in correlation]
    tied += [np.flatnonzero(np.abs(v) > 0.3 * np.abs(v).max()) for v in vectors.T[values < 0.004]]
    sets = {tuple(own) for own in tied if len(own) > 1}
    for own in sorted(a for a in sets if not any(set(a) < set(b) for b in sets))[:3]:
        yield (
            f"{listed([names[i] for i in own])} trade off: the data fix a combination far better "
            f"than each one. Report that combination {where}, fix one of them, or "
            "measure another state."
        )


def _misfit(series: Series, z: Array, times: Array) -> Iterator[str]:
    column, n = repr(series.column), len(z)
    worst, usual = int(np.abs(z).argmax()), np.abs(z) < 4.5
    order = np.lexsort((times, series.group))
    neighbours = (np.diff(series.group[order]) == 0) & (np.diff(times[order]) > 0)
    centred = z[order] - z.mean()
    following = (centred[1:] * centred[:-1]) @ neighbours / (centred @ centred + 1e-300)
    if following > max(0.25, 2.8 / np.sqrt(n)) or abs(z.mean()) > max(0.3, 3.5 / np.sqrt(n)):
        yield (
            f"The model misses {column} systematically: its residuals stay on one side for long "
            "stretches, so the intervals are too narrow. Look at the fit for a missing process, "
            "or model correlated noise in Pyro."
        )
    elif 0 < np.sum(~usual) <= max(n // 20, 1):
        yield (
            f"{column} has {np.sum(~usual)} outlier(s), the worst at time {times[worst]:g}. "
            "Check those cells, or use StudentT noise."
        )
    elif z @ z > max(1.5 * n, special.chdtri(n, 2e-4)):
        yield (
            f"{column} scatters {np.sqrt(z @ z / n):.1f} times as much as its noise allows, so the "
            "intervals are too narrow. Make the noise's size a parameter; for counts, use "
            "NegativeBinomial."
        )


def advise(result: PosteriorCore) -> list[str]:
    if not result.finished:
        return []
    dataset, advice = result.dataset, list(_sampler(result))
    shared = dataset.spec.shared if dataset else result.run.get("scalar_sites", ())
    draws = {key: result.draws[key].ravel() for key in shared}
    if dataset:
        advice += _against_priors(result, draws)
    advice += _far_draws(draws)
    # Separate modes correlate everything.
    if sum(share > MATTERS for share in result.run.get("mode_shares", ())) == 1:
        advice += _trade_offs(draws, "under [definitions]" if dataset else "by pyro.deterministic")
    if dataset:
        for series in dataset.series:
            times = series.data[dataset.spec.time]
            advice += _misfit(series, result.residuals[series.column], times)
    return advice
