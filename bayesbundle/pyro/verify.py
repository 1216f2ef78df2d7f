"""`verify`: checking draws from a user's own Pyro model with the solver."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.infer import MCMC
from pyro.infer.autoguide import AutoGuide

from bayesbundle.bundle import audit
from bayesbundle.bundle.audit import Audit
from bayesbundle.posterior.core import checked_posterior, flatten, summarise
from bayesbundle.posterior.posterior import Posterior
from bayesbundle.pyro.priors import with_site_priors
from bayesbundle.pyro.program import Program
from bayesbundle.pyro.randomness import refuse_randomness, seeded
from bayesbundle.pyro.sites import cells_of, exported, is_computed, sample_sites
from bayesbundle.runtime.errors import InputError, check_count, with_warning
from bayesbundle.runtime.types import Array
from bayesbundle.verdict import verification as checks
from bayesbundle.verdict.facts import Divergences, Facts
from bayesbundle.verdict.reweighting import of_users_draws
from bayesbundle.verdict.verdict import verdict_of

# This many draws are pushed outward, to see whether a bundle wrongly kept the sampler in.
_PROBES = 100
# This many are run twice, to see whether the log density is random.
_REPEATED = 16


def verify(
    model: Callable[..., Any],
    draws: Any,
    *,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    guide_draws: int = 2000,
    seed: int = 0,
) -> Posterior:
    """Check draws from a Pyro program by running it with the solver in each bundle's place.

    Args:
        model: The program.
        draws: A Pyro `MCMC` that has run, a dict of its samples (best with `group_by_chain`), or a
            trained guide. A guide is weighed against the whole posterior, so its own error is
            corrected or caught too; its samples in a dict would be taken on trust.
        args: The program's positional arguments.
        kwargs: Its keyword arguments.
        guide_draws: How many to take from a guide.
        seed: Seeds those, and any resampling.

    Returns:
        The draws, corrected if they need it, with the verdict that `fit` would give.
    """
    check_count("guide_draws", guide_draws, 100)
    check_count("seed", seed, 0)
    start, rng, is_guide = time.perf_counter(), np.random.default_rng(seed), callable(draws)
    # Under an audit, the solver answers outside a bundle's region.
    with seeded(seed), torch.no_grad(), audit.running(Audit(exact=False)):
        program = Program(model, args, kwargs or {})
        if is_guide:
            guide = partial(draws, *args, **(kwargs or {}))
            samples, sampled = _from_guide(program, guide, guide_draws)
            stats: dict[str, Array] = {}
        else:
            samples, stats = _from_chains(program, draws)
        replay = _Replay(program, samples)
        joint = replay.through_bundles()
        refuse_randomness(partial(replay.exactly, np.arange(min(_REPEATED, len(joint)))))
        sampled = sampled if is_guide else joint
        if not np.isfinite(sampled).all():
            raise InputError("some draws are impossible under this model. Check model and args.")
        arrays = {key: x.double().numpy() for key, x in samples.items()}
        points = flatten(arrays, {})[1].reshape(len(sampled), -1)
        probes = np.zeros(0) if is_guide else replay.probe_errors(joint.min(), rng)
        limits = checks.GUIDE_LIMITS if is_guide else checks.CHAIN_LIMITS
        verification = checks.verify(points, sampled, replay.exactly, probes, rng, limits)
        if is_guide:
            verification = checks.with_spreads_checked(verification, points)
        free, moving = ~program.constant_entries(), program.moving_sites(replay.traces)
    stats["lp"] = joint.reshape(replay.shape)
    arrays |= replay.collected("deterministic")
    diverging = stats.get("diverging", np.zeros(0))
    divergences = Divergences(int(diverging.sum()), diverging.size)
    summary = summarise(arrays, {}, verification)
    facts = Facts(arrays, summary, free, stats, verification, divergences)
    # A guide that was written by hand may follow a moving support.
    fixes_supports = not is_guide or isinstance(draws, AutoGuide)
    more = of_users_draws(moving if fixes_supports else (), is_guide and not verification.passed)
    record, seconds = replay.audit, time.perf_counter() - start
    run = verdict_of(facts, more).record() | {
        "engine": "bundle" if record.bundles else "solver",
        "sampler": "guide" if is_guide else "user",
        "bundle_share": record.by_bundle / (record.by_bundle + record.by_solver),
        "seed": int(seed),
        "seconds": {"locate": 0.0, "train": 0.0, "sample": 0.0, "verify": seconds},
    }
    core = checked_posterior(facts, {}, run, next(reversed(record.bundles), None))
    terms, observed = exported(program.sites, replay.collected("pointwise"))
    pointwise = {key: verification.corrected(x) for key, x in terms.items()}
    core = with_site_priors(replace(core, pointwise=pointwise, observed=observed), program)
    return with_warning(Posterior(core))


def _from_guide(
    program: Program, guide: Callable[[], Any], count: int
) -> tuple[dict[str, torch.Tensor], Array]:
    traces = [poutine.trace(guide).get_trace() for _ in range(count)]
    for key in program.latent:
        if key not in traces[0].nodes:
            raise InputError(f"the guide has no site {key!r}. Pass the guide of this model.")
    samples = {k: torch.stack([t.nodes[k]["value"] for t in traces])[None] for k in program.latent}
    if any((x == x[:, :1]).all() for x in samples.values()):
        raise InputError(
            "the guide gives one point, not a distribution. Use an AutoNormal or richer."
        )
    # Some guides run the model itself, and their traces hold its data and its scales.
    of_model = sample_sites(program.prior_trace()).keys() - program.latent.keys()

    def log_density(trace: Any) -> float:
        own = (site for key, site in sample_sites(trace).items() if key not in of_model)
        return sum(float(site["fn"].log_prob(site["value"]).sum()) for site in own)

    return samples, np.array([log_density(trace) for trace in traces])


def _from_chains(program: Program, draws: Any) -> tuple[dict[str, torch.Tensor], dict[str, Array]]:
    given = draws.get_samples(group_by_chain=True) if isinstance(draws, MCMC) else draws
    if not isinstance(given, Mapping):
        raise InputError(f"draws is a {type(draws).__name__}. Pass an MCMC, a dict or a guide.")
    samples = {}
    for key, site in program.latent.items():
        if key not in given:
            raise InputError(f"the draws have no site {key!r}. Pass every sampled site.")
        x, shape = torch.as_tensor(given[key]).detach(), site["value"].shape
        lead = [size for size in x.shape[: x.ndim - len(shape)] if size > 1]
        if len(lead) not in (1, 2) or x.shape[x.ndim - len(shape) :] != shape or lead[-1] < 10:
            raise InputError(
                f"the draws of {key!r} have shape {tuple(x.shape)}. Give (chains, draws) or "
                f"(draws), with 10 or more draws, followed by the site's shape {tuple(shape)}."
            )
        samples[key] = x.reshape(-1, lead[-1], *shape)
    shapes = {x.shape[:2] for x in samples.values()}
    if len(shapes) > 1:
        raise InputError("the sites have different numbers of draws. Pass those of one run.")
    if not isinstance(draws, MCMC):
        return samples, {}
    diverging = np.zeros(shapes.pop(), bool)
    by_chain = draws.diagnostics().get("divergences", {})
    for row, found in zip(diverging, by_chain.values(), strict=False):
        row[found] = True
    return samples, {"diverging": diverging}


class _Replay:
    """Runs the model at the draws one by one, since it may not broadcast."""

    def __init__(self, program: Program, samples: Mapping[str, torch.Tensor]) -> None:
        self.program, self.audit = program, Audit(exact=False)
        chains, draws, *_ = next(iter(samples.values())).shape
        self.shape, self.flat = (chains, draws), {k: x.flatten(0, 1) for k, x in samples.items()}
        self.records: dict[str, dict[str, list[Array]]] = defaultdict(dict)
        self.traces: list[Any] = []

    def _at(self, row: int) -> tuple[torch.Tensor, Any]:
        values = {key: x[row] for key, x in self.flat.items()}
        return self.program.log_joint(lambda: self.program.trace_of(values))

    def through_bundles(self) -> Array:
        lps = np.empty(self.shape[0] * self.shape[1])
        with audit.running(self.audit):
            for row in range(len(lps)):
                lps[row], trace = self._at(row)
                if trace is None:
                    raise InputError(
                        f"draw {row} is impossible under this model: {self.program.refusal}. "
                        "Check its args."
                    )
                self._record(trace)
                if row % (len(lps) // _PROBES + 1) == 0:
                    self.traces.append(trace)
        if not self.audit.by_bundle + self.audit.by_solver:
            raise InputError(
                "the model calls no bundle, so there is nothing to verify. Use BundleLikelihood, "
                "a Bundle or pyro_model inside it."
            )
        return lps

    def _record(self, trace: Any) -> None:
        for key, site in sample_sites(trace).items():
            is_sampled = key in self.flat or key in self.program.discrete
            if is_sampled or not self.program.is_free_of_sums(site):
                continue
            if is_computed(site):
                kind, array = "deterministic", torch.as_tensor(site["value"]).double()
            else:
                kind, array = "pointwise", cells_of(site)[0]
            if array.numel():
                # The program may write the next draw's value into the same tensor.
                self.records[kind].setdefault(key, []).append(array.numpy().copy())

    def collected(self, kind: str) -> dict[str, Array]:
        stacks = {key: np.array(arrays) for key, arrays in self.records[kind].items()}
        return {key: x.reshape(*self.shape, *x.shape[1:]) for key, x in stacks.items()}

    def exactly(self, rows: Array) -> Array:
        with audit.running(Audit(exact=True)):
            return np.array([float(self._at(row)[0]) for row in rows])

    def probe_errors(self, floor: float, rng: np.random.Generator) -> Array:
        """Return the bundles' errors at points pushed out from the draws, wherever the solver's log
        density is over `floor`."""
        points, errors = np.array([self.program.point_of(x) for x in self.traces]), []
        for point in points + rng.random((len(points), 1)) * (points - points.mean(0)):
            make_trace = partial(self.program.trace_at, torch.tensor(point))
            with audit.running(Audit(exact=True)):
                exact = float(self.program.log_joint(make_trace)[0])
            with audit.running(Audit(exact=False)):
                through_bundles = float(self.program.log_joint(make_trace)[0])
            if exact > floor:
                errors.append(exact - through_bundles)
        return np.array(errors)
