"""The job that advances one Gibbs chain. `gibbs_kernel` describes the moves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayesbundle.inference.draw.compiled import compile_mixture, make_chain
from bayesbundle.inference.draw.interface import counts_of
from bayesbundle.inference.mixture import Mixture
from bayesbundle.inference.population import gibbs_kernel
from bayesbundle.inference.population.gibbs_kernel import Gibbs, GibbsState
from bayesbundle.inference.population.region_moves import RegionMove, after_moves
from bayesbundle.inference.population.sites import Sites
from bayesbundle.inference.search.subjects import SubjectModes
from bayesbundle.inference.shape import Shape
from bayesbundle.likelihood.conditionals import conditionals
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import START_COST, Density
from bayesbundle.likelihood.layout import layout_of
from bayesbundle.likelihood.target import Evaluator, context_for
from bayesbundle.native.kernels import buffers, scratch
from bayesbundle.runtime.jobs import SECOND
from bayesbundle.runtime.threads import check_stop
from bayesbundle.runtime.types import Array, Arrays

# A call of a model's routine costs this much, besides its arithmetic.
_CALL_COST = 20
# The Python around one draw's region moves costs about this much.
_REGION_MOVES_COST = 5e-4 * SECOND


@dataclass(frozen=True, eq=False)
class GibbsTuning:
    """What warm-up adapts. It decides how fast a chain mixes, and never what it converges to.

    Attributes:
        sites: The Gaussian approximations of the groups' likelihoods.
        shape: The shared parameters' Gaussian. Non-centred moves follow its factor's columns.
        steps: The step sizes of each group's NUTS, each centred move and each non-centred move.
        repeats: The mean number of times that a sweep makes each group's costly moves, and then
            each shared parameter's moves.
        mirror_chances: For each non-centred move, the chance that its proposal is a mirror image.
        mixtures: For each group that mixes slowly, a Gaussian mixture over its z-scores.
        modes: Each group's modes, once they have been searched for.
        region_moves: The moves to mass that earlier draws missed, which come before each draw.
    """

    sites: Sites
    shape: Shape
    steps: Array
    repeats: Array
    mirror_chances: Array
    mixtures: Mapping[int, Mixture] = field(default_factory=dict)
    modes: Sequence[SubjectModes] = ()
    region_moves: Sequence[RegionMove] = ()


def _among(modes: SubjectModes) -> Mixture:
    """Return the kernel's mixture over a group's modes. Light ones are proposed more often than
    their mass asks, since that mass is only a guess."""
    shapes = [Shape(x.centre - modes.drift @ modes.shared, x.factor) for x in modes.mixture.shapes]
    weights = np.sqrt(modes.mixture.weights)
    return Mixture(shapes, weights / weights.sum())


def _state(density: Density, point: Array) -> GibbsState:
    """Return a state at the point. The kernel fills in the rest."""
    dataset = density.dataset
    groups, m = len(dataset.groups), len(dataset.spec.local)
    return GibbsState(
        point=point.copy(),
        **buffers(fixed=1 + conditionals(dataset.spec).n_fixed, priors=groups, likelihoods=groups),
        **buffers(means=groups * m, widths=groups * m, roots=groups * m * m),
        entries=scratch(layout_of(dataset).n_entries),
    )


def sweeps(
    density: Density,
    tuning: GibbsTuning,
    point: Array,
    count: int,
    thin: int,
    adapts: bool,
    seed: int,
) -> Arrays:
    """Make `count` draws from `point` on, with `thin` sweeps for each. If the job `adapts`, it
    tunes the `steps` as it goes, and records the groups' `z_scores` at each draw."""
    dataset, context, sites = density.dataset, context_for(density), tuning.sites
    code, groups = conditionals(dataset.spec), len(dataset.groups)
    p, m = len(dataset.spec.shared), len(dataset.spec.local)
    rng, now, trial = np.random.default_rng(seed), _state(density, point), _state(density, point)
    chain = make_chain(np.tile([[-np.inf], [np.inf]], m), True, rng)
    mixtures = {g: compile_mixture(mixture) for g, mixture in tuning.mixtures.items()}
    modes = {g: compile_mixture(_among(x)) for g, x in enumerate(tuning.modes) if x.count > 1}
    arrays = {
        "drifts": [x.drift for x in tuning.modes],
        "covariates": np.column_stack([np.zeros((groups, 0)), *dataset.covariates.values()]),
        "directions": tuning.shape.factor.T,
        "inverse": tuning.shape.inverse,
        "mirror_chances": tuning.mirror_chances,
        "repeats": tuning.repeats,
        "steps": tuning.steps,
        **vars(sites),
    }
    gibbs = Gibbs(
        context=context,
        chain=chain,
        **{key: getattr(code, key) for key in ("shared", "own", "back", "normal", "n_fixed")},
        reach=code.reach.astype(np.int64),
        prior_cost=code.cost + _CALL_COST,
        cells_cost=layout_of(dataset).cost / groups + START_COST,
        p=p,
        m=m,
        n_covariates=len(dataset.covariates),
        **{key: np.array(x, float, order="C") for key, x in arrays.items()},
        has_mixture=np.array([g in mixtures for g in range(groups)], np.int64),
        mixtures=[mixtures.get(g) for g in range(groups)],
        has_modes=np.array([g in modes for g in range(groups)], np.int64),
        modes=[modes.get(g) for g in range(groups)],
        identity=np.eye(m),
        adapts=adapts,
        **buffers(adaptations=len(tuning.steps), moves=2 * (groups + p)),
        now=now,
        trial=trial,
        **buffers(row=1 + context.n_values + m + m * m, z=m + 1, u=m),
    )
    draws, lp = np.zeros((count, len(point))), np.zeros(count)
    scores = np.zeros((count * adapts, groups, m))
    chain.function, chain.context, context.work.cost = gibbs_kernel.group_density, gibbs, 0.0
    if tuning.region_moves:
        searched = Coordinates.of(dataset)
        evaluator = Evaluator(density.on(searched))
        for row in range(count):
            check_stop()
            now.point[:] = after_moves(
                tuning.region_moves, evaluator, searched, density.coordinates, point, rng
            )
            # The kernel may have left the two states in each other's places.
            gibbs.now, gibbs.trial = now, trial
            gibbs_kernel.run(gibbs, 1, thin, draws[row:], scores[row:], lp[row:])
            point = draws[row]
        context.work.cost += evaluator.cost + count * _REGION_MOVES_COST
    else:
        gibbs_kernel.run(gibbs, count, thin, draws, scores, lp)
    # The two point to each other, and would wait for the garbage collector.
    chain.context = None
    return {
        "draws": draws,
        "z_scores": scores,
        "log_densities": lp,
        "steps": gibbs.steps,
        "moves": gibbs.moves.reshape(-1, 2),
        "counts": counts_of(context),
        "cost": np.array(context.work.cost + chain.cost),
    }
