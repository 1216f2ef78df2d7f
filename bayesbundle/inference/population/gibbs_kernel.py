"""Metropolis within Gibbs for a hierarchy. A sweep costs time linear in the number of groups.

Each group's likelihood has a Gaussian approximation, its *site*. Prior times site approximates the
group's posterior given the shared parameters, and is called its *conditional*. The group's
*z-scores* are its coordinates, standardised by that conditional.

A sweep first moves each group given the shared parameters. It then moves the shared parameters in
two ways, which is the interweaving of Yu and Meng (2011):

- A *centred* move keeps the groups' parameters fixed. It needs no solve, and is not made for a
  parameter that enters the equations.
- A *non-centred* move keeps their z-scores fixed (Kleppe 2019). A group with weak data then follows
  the shared parameters, and one with strong data stays nearly where it is.

Every move is accepted or rejected on the exact density, so a poor site costs speed and never
correctness. A sharp likelihood rejects one group's move, and stops no other's.
"""

import math

from bayesbundle.inference.cholesky_kernel import factorise, solve_lower, solve_transposed
from bayesbundle.inference.draw.mixture_kernel import CompiledMixture
from bayesbundle.inference.draw.nuts_kernel import Chain, evaluate, normals, uniform
from bayesbundle.likelihood.density_kernel import (
    CELLS,
    SOLVES,
    DensityContext,
    observe_group,
    of_condition,
)
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY, LOG_LIKELIHOOD
from bayesbundle.native.kernels import Struct, add, at, copy, dot, entry, kernel
from bayesbundle.native.signatures import Doubles, Function, Ints

# This share of the independence proposals from a conditional are widened, to cover heavy tails.
_WIDE_SHARE = 0.1
# They are this many times wider.
_WIDER = 2.0
# A random walk's scale is random, and ranges down to this share of its largest.
_SHORTEST_WALK = 0.02
# This share of NUTS transitions shorten their step at random, to pass where curvature is high.
_JITTERED = 0.25
# The shortest such step is this share of the tuned one.
_SHORTEST_STEP = 1 / 16
# NUTS needs no deeper tree than this, since z-scores are roughly standard normal.
_DEPTH = 5
# Its step stays within these limits, since at a discontinuity adaptation would shrink it forever.
_STEP_LIMITS = (0.02, 1.5)
# For a group with a mixture, a repeat makes this many proposals from it. They need no gradient.
_MIXTURE_PROPOSALS = 8
# Such a repeat makes a NUTS transition, which costs far more, with only this chance.
_NUTS_CHANCE = 0.15
# A group with several modes gets this many proposals among them in each sweep.
_MODE_PROPOSALS = 3
# A group is in its tail if its squared z-scores sum to about this many sds more than their mean.
_TAIL_SDS = 4.0
# It tends to stick there, and gets this many more NUTS transitions.
_TAIL_TRANSITIONS = 3
# NUTS steps adapt toward this acceptance rate.
_NUTS_ACCEPTANCE = 0.7
# The shared parameters' steps adapt toward this one, about the best for a Bactrian proposal.
_BACTRIAN_ACCEPTANCE = 0.33
# That proposal has two humps, this many sds from zero, as Yang and Rodríguez (2013) advise.
_HUMP = 0.95
# This share of its steps are longer, to travel down a funnel's neck or along a shelf.
_LONG_SHARE = 0.1
# They are lengthened by a factor that is log-uniform up to this.
_LONGEST = 50.0
# A mirror proposal has this sd, in the posterior's sds (Thawornwattana, Dalquen and Yang 2018).
_MIRROR_SPREAD = 0.5
# A conditional narrower than this share of its coordinate would have its z-score rounded to zero.
# That makes the far end of a funnel's neck look likely, so no move may go there.
_NARROWEST = 1e-13


class GibbsState(Struct):
    """A point, and what has been computed at it.

    `fixed` is the shared log prior, followed by what the groups' priors take from the shared
    parameters. `priors` and `likelihoods` are each group's logs, and `entries` are the values of
    the solutions that the observations use. `means` and `roots` are the mean of each group's
    conditional and the Cholesky factor of its precision. `widths` are the sds of its priors.
    """

    point: Doubles
    fixed: Doubles
    priors: Doubles
    likelihoods: Doubles
    entries: Doubles
    means: Doubles
    roots: Doubles
    widths: Doubles


class Gibbs(Struct):
    """One chain: the model, its tuning, its state and work space."""

    context: DensityContext
    # It makes one group's NUTS transitions at a time, and supplies all random numbers.
    chain: Chain
    # `Conditionals` describes these six.
    shared: Function[[int, Doubles, Doubles], None]
    own: Function[[int, Doubles, Doubles, Doubles, Doubles], None]
    back: Function[[int, Doubles, Doubles, Doubles, Doubles, Doubles], None]
    normal: Function[[int, Doubles, Doubles, Doubles, Doubles], None]
    reach: Ints
    n_fixed: int
    prior_cost: float
    cells_cost: float
    # There are p shared parameters, and each group has m of its own.
    p: int
    m: int
    n_covariates: int
    covariates: Doubles

    # `Sites` describes these four.
    centre: Doubles
    slopes: Doubles
    precisions: Doubles
    couplings: Doubles
    # Non-centred moves follow the rows of `directions`. A row of `inverse` measures along one.
    directions: Doubles
    inverse: Doubles
    # `GibbsTuning` describes these four. A group's mixture is null unless it `has_mixture`.
    mirror_chances: Doubles
    repeats: Doubles
    steps: Doubles
    mixtures: list[CompiledMixture]
    has_mixture: Ints
    # If a group `has_modes`, this mixture has a component for each. It is over the group's own
    # coordinates, less the product of its `drifts` (m, p) with the shared ones.
    modes: list[CompiledMixture]
    has_modes: Ints
    drifts: Doubles
    identity: Doubles
    adapts: int
    # It counts how often each step has been adapted.
    adaptations: Doubles
    # It holds pairs of tries and summed acceptance probabilities: for each group's independence
    # proposals from its conditional, and then for each direction's mirror proposals.
    moves: Doubles

    now: GibbsState
    trial: GibbsState
    # NUTS is moving this group.
    group: int
    # These are work space for a routine's output, and for one group's z-scores and coordinates.
    row: Doubles
    z: Doubles
    u: Doubles


@kernel
def _normal(s: Gibbs) -> float:
    """Return a standard normal draw, by the Box-Muller transform."""
    length = math.sqrt(-2 * math.log(1 - uniform(s.chain)))
    return length * math.cos(2 * math.pi * uniform(s.chain))


@kernel
def _chance(gain: float) -> float:
    """Return the Metropolis acceptance probability for a log ratio, or zero if that is NaN."""
    return math.exp(min(gain, 0.0)) if gain > -math.inf else 0.0


@kernel
def _tune(s: Gibbs, k: int, surplus: float) -> None:
    """Adapt the log of step k by Robbins-Monro. `surplus` is the acceptance less its target."""
    if s.adapts:
        s.adaptations[k] += 1
        s.steps[k] *= math.exp(2 * surplus * (s.adaptations[k] + 2) ** -0.6)


@kernel
def _prior(s: Gibbs, fixed: Doubles, g: int, u: Doubles) -> float:
    """Return group g's log prior at coordinates `u`, and set its values for the next solve."""
    c = s.context
    s.own(1, at(fixed, 1), u, at(s.covariates, g * s.n_covariates), s.row)
    copy(at(s.row, 1), at(c.values, g * c.n_values), c.n_values)
    c.work.cost += s.prior_cost
    return s.row[0]


@kernel
def _solve(s: Gibbs, g: int, with_gradient: int) -> float:
    """Return group g's log likelihood at the values that `_prior` last set."""
    s.context.work.cost += s.cells_cost
    return of_condition(s.context, s.context.conditions[g], with_gradient)


@entry
def group_density(
    s: Gibbs, z: Doubles, beta: float, with_gradient: int, out: Doubles, slopes: Doubles
) -> None:
    """Return the log density that NUTS sees, which is that of the z-scores of `group`, given the
    shared parameters."""
    c, g, u, root = s.context, s.group, s.u, at(s.now.roots, s.group * s.m * s.m)
    _place(s, s.now, g, z, u)
    out[LOG_DENSITY], out[LOG_LIKELIHOOD], out[COST] = -math.inf, -math.inf, 0.0
    prior = _prior(s, s.now.fixed, g, u)
    likelihood = _solve(s, g, 1) if math.isfinite(prior) else math.nan
    if math.isfinite(likelihood):
        covariates = at(s.covariates, g * s.n_covariates)
        s.back(1, at(s.now.fixed, 1), u, covariates, at(c.values_bar, g * c.n_values), slopes)
        solve_lower(root, slopes, s.m)
        if math.isfinite(dot(slopes, slopes, s.m)):
            out[LOG_DENSITY], out[LOG_LIKELIHOOD] = prior + likelihood, likelihood


@kernel
def _condition(s: Gibbs, state: GibbsState, g: int) -> None:
    """Set group g's conditional for the state's shared parameters. The prior enters as a Gaussian
    approximation at the sites' centre."""
    m, p = s.m, s.p
    centre, jacobian = at(s.centre, p + g * m), at(s.row, m)
    s.normal(1, at(state.fixed, 1), centre, at(s.covariates, g * s.n_covariates), s.row)
    root, mean = at(state.roots, g * m * m), at(state.means, g * m)
    copy(at(s.precisions, g * m * m), root, m * m)
    for i in range(m):
        mean[i], state.widths[g * m + i] = s.slopes[g * m + i], 1 / abs(jacobian[i * m + i])
        for j in range(p):
            mean[i] -= s.couplings[(g * m + i) * p + j] * (state.point[j] - s.centre[j])
    for k in range(m):
        for i in range(m):
            if jacobian[k * m + i] != 0:
                mean[i] -= jacobian[k * m + i] * s.row[k]
                for j in range(i + 1):
                    root[i * m + j] += jacobian[k * m + i] * jacobian[k * m + j]
    factorise(root, m)
    solve_lower(root, mean, m)
    solve_transposed(root, mean, m)
    add(mean, 1.0, centre, m)
    s.context.work.cost += s.prior_cost + m * (p + 3 * m + m * m / 4)


@kernel
def _standardise(s: Gibbs, g: int) -> None:
    """Set `z` to group g's present z-scores."""
    m, now = s.m, s.now
    for i in range(m):
        s.z[i] = 0.0
        for j in range(i, m):
            offset = now.point[s.p + g * m + j] - now.means[g * m + j]
            s.z[i] += now.roots[(g * m + j) * m + i] * offset


@kernel
def _place(s: Gibbs, state: GibbsState, g: int, z: Doubles, u: Doubles) -> None:
    """Set `u` to the coordinates of group g whose z-scores in this state are `z`."""
    copy(z, u, s.m)
    solve_transposed(at(state.roots, g * s.m * s.m), u, s.m)
    add(u, 1.0, at(state.means, g * s.m), s.m)


@kernel
def _keep(s: Gibbs, state: GibbsState, g: int, prior: float, likelihood: float) -> None:
    """Store group g's log prior, log likelihood and latest solution in the state."""
    first, count = s.context.groups[g].first_entry, s.context.groups[g].n_entries
    state.priors[g], state.likelihoods[g] = prior, likelihood
    copy(at(s.context.x, first), at(state.entries, first), count)


@kernel
def _metropolis(s: Gibbs, g: int, log_ratio: float) -> float:
    """Accept or reject the proposal `u` for group g, given its log Hastings ratio. Return the
    acceptance probability."""
    now, prior = s.now, _prior(s, s.now.fixed, g, s.u)
    likelihood = _solve(s, g, 0) if math.isfinite(prior) else math.nan
    chance = _chance(prior + likelihood - now.priors[g] - now.likelihoods[g] + log_ratio)
    if math.isfinite(likelihood) and uniform(s.chain) < chance:
        copy(s.u, at(now.point, s.p + g * s.m), s.m)
        _keep(s, now, g, prior, likelihood)
    return chance


@kernel
def _log_proposal(z: Doubles, m: int) -> float:
    """Return the log density of `_independence_move`'s proposal at `z`, up to a constant."""
    half = dot(z, z, m) / 2
    wide = math.log(_WIDE_SHARE) - m * math.log(_WIDER) - half / _WIDER**2
    return wide + math.log1p((1 - _WIDE_SHARE) * math.exp(-half - wide))


@kernel
def _independence_move(s: Gibbs, g: int) -> None:
    """Make an independence proposal for group g from its conditional."""
    _standardise(s, g)
    before = _log_proposal(s.z, s.m)
    normals(s.chain, s.z, s.chain.d)
    for i in range(s.m if uniform(s.chain) < _WIDE_SHARE else 0):
        s.z[i] *= _WIDER
    _place(s, s.now, g, s.z, s.u)
    s.moves[2 * g] += 1
    s.moves[2 * g + 1] += _metropolis(s, g, before - _log_proposal(s.z, s.m))


@kernel
def _random_walk_move(s: Gibbs, g: int) -> None:
    """Make a random-walk proposal in one of group g's coordinates. At times it is long enough to
    cross a discontinuity or reach another mode."""
    i = int(uniform(s.chain) * s.m)
    copy(at(s.now.point, s.p + g * s.m), s.u, s.m)
    length = 2 * _SHORTEST_WALK ** (uniform(s.chain) ** 2)
    s.u[i] += length * s.now.widths[g * s.m + i] * _normal(s)
    _metropolis(s, g, 0.0)


@kernel
def _mixture_move(s: Gibbs, g: int) -> None:
    """Make a proposal for group g from the mixture over its z-scores."""
    _standardise(s, g)
    s.mixtures[g].propose(s.mixtures[g], s.chain, s.z, s.row)
    _place(s, s.now, g, s.row, s.u)
    _metropolis(s, g, s.mixtures[g].log_ratio)


@kernel
def _mode_move(s: Gibbs, g: int) -> None:
    """Propose to move group g to any of its modes."""
    point, drift = s.now.point, at(s.drifts, g * s.m * s.p)
    for i in range(s.m):
        s.u[i] = dot(at(drift, i * s.p), point, s.p)
        s.z[i] = point[s.p + g * s.m + i] - s.u[i]
    s.modes[g].propose(s.modes[g], s.chain, s.z, s.row)
    add(s.u, 1.0, s.row, s.m)
    _metropolis(s, g, s.modes[g].log_ratio)


@kernel
def _nuts_move(s: Gibbs, g: int, least: float) -> None:
    """Make a NUTS transition of group g's z-scores, and reject it if their squares sum to less than
    `least`. If the group has a mixture, one of its components gives the metric."""
    c, s.group = s.chain, g
    _standardise(s, g)
    copy(s.z, c.current, s.m)
    c.factor = c.factor_transposed = s.identity
    if s.has_mixture[g]:
        s.mixtures[g].lend_metric(s.mixtures[g], c, s.z)
    if not math.isfinite(evaluate(c, c.current, 1)):
        return
    shrink = _SHORTEST_STEP ** uniform(c) if least or uniform(c) < _JITTERED else 1.0
    c.transition(c, s.steps[g] * shrink, _DEPTH)
    if shrink == 1:
        _tune(s, g, c.accepted / c.n_steps - _NUTS_ACCEPTANCE)
        s.steps[g] = min(max(s.steps[g], _STEP_LIMITS[0]), _STEP_LIMITS[1])
    if dot(c.current, c.current, s.m) < least:
        return
    if s.has_mixture[g]:
        s.mixtures[g].metric_ratio(s.mixtures[g], c, c.current)
        if not math.log(uniform(c)) < s.mixtures[g].log_ratio:
            return
    _place(s, s.now, g, c.current, s.u)
    # NUTS has already accepted the point, so this only stores it.
    _metropolis(s, g, math.inf)


@kernel
def _tail_moves(s: Gibbs, g: int) -> None:
    """If group g is far out in its tail, make more NUTS transitions, with shortened steps. They may
    not leave the tail, which keeps the posterior invariant."""
    least = s.m + _TAIL_SDS * math.sqrt(2 * s.m) + _TAIL_SDS
    _standardise(s, g)
    for _ in range(_TAIL_TRANSITIONS if dot(s.z, s.z, s.m) >= least else 0):
        _nuts_move(s, g, least)


@kernel
def _log_density(s: Gibbs, state: GibbsState) -> float:
    """Return the state's log density, from its stored terms."""
    total = state.fixed[0]
    for g in range(s.context.n_groups):
        total += state.priors[g] + state.likelihoods[g]
    return total


@kernel
def _bactrian(s: Gibbs, k: int) -> float:
    """Return a Bactrian random-walk increment whose sd is mostly step k. It avoids tiny moves."""
    hump = _HUMP if uniform(s.chain) < 0.5 else -_HUMP
    stretch = _LONGEST ** uniform(s.chain) if uniform(s.chain) < _LONG_SHARE else 1.0
    return stretch * s.steps[k] * (hump + math.sqrt(1 - _HUMP**2) * _normal(s))


@kernel
def _centred_move(s: Gibbs, j: int) -> None:
    """Move shared parameter j with the groups' parameters fixed, and so with their solutions."""
    c, now, trial, k = s.context, s.now, s.trial, s.context.n_groups + j
    copy(now.point, trial.point, s.p)
    trial.point[j] += _bactrian(s, k)
    s.shared(0, trial.point, trial.fixed)
    for g in range(c.n_groups):
        trial.priors[g] = _prior(s, trial.fixed, g, at(now.point, s.p + g * s.m))
        trial.likelihoods[g] = now.likelihoods[g]
        if s.reach[j] == CELLS:
            x, values = at(now.entries, c.groups[g].first_entry), at(c.values, g * c.n_values)
            trial.likelihoods[g] = observe_group(c, g, x, values, c.values_bar)
            c.work.cost += s.cells_cost
    chance = _chance(_log_density(s, trial) - _log_density(s, now))
    _tune(s, k, chance - _BACTRIAN_ACCEPTANCE)
    if uniform(s.chain) < chance:
        now.point[j] = trial.point[j]
        now.fixed, trial.fixed = trial.fixed, now.fixed
        now.priors, trial.priors = trial.priors, now.priors
        now.likelihoods, trial.likelihoods = trial.likelihoods, now.likelihoods


@kernel
def _follow_shared(s: Gibbs) -> float:
    """Complete the trial state from its shared parameters, with each group's z-scores kept. Return
    the log Jacobian of that map, or -inf if a group has no finite likelihood or rounding would
    lose its z-scores."""
    now, trial, m, total = s.now, s.trial, s.m, 0.0
    s.shared(0, trial.point, trial.fixed)
    for g in range(s.context.n_groups):
        u, stretch = at(trial.point, s.p + g * m), 1.0
        _condition(s, trial, g)
        _standardise(s, g)
        _place(s, trial, g, s.z, u)
        prior = _prior(s, trial.fixed, g, u)
        likelihood = _solve(s, g, 0) if math.isfinite(prior + trial.fixed[0]) else math.nan
        if not math.isfinite(likelihood):
            return -math.inf
        _keep(s, trial, g, prior, likelihood)
        for i in range(m):
            steepness = trial.roots[(g * m + i) * m + i]
            if _NARROWEST * steepness * max(abs(u[i]), abs(s.centre[s.p + g * m + i])) > 1:
                return -math.inf
            stretch *= now.roots[(g * m + i) * m + i] / steepness
        total += math.log(stretch)
    return total


@kernel
def _non_centred_move(s: Gibbs, j: int) -> None:
    """Move the shared parameters along direction j with the groups' z-scores fixed. The proposal is
    a random walk, or lies near the mirror image in the posterior's centre. Both are symmetric."""
    now, trial, groups = s.now, s.trial, s.context.n_groups
    k, mirrored = groups + s.p + j, uniform(s.chain) < s.mirror_chances[j]
    length = _MIRROR_SPREAD * _normal(s) if mirrored else _bactrian(s, k)
    for i in range(s.p if mirrored else 0):
        length -= 2 * s.inverse[j * s.p + i] * (now.point[i] - s.centre[i])
    for i in range(s.p):
        trial.point[i] = now.point[i] + length * s.directions[j * s.p + i]
    log_jacobian = _follow_shared(s)
    chance = _chance(log_jacobian + _log_density(s, trial) - _log_density(s, now))
    if mirrored:
        s.moves[2 * (groups + j)] += 1
        s.moves[2 * (groups + j) + 1] += chance
    else:
        _tune(s, k, chance - _BACTRIAN_ACCEPTANCE)
    if uniform(s.chain) < chance:
        s.now, s.trial = trial, now


@kernel
def _n_repeats(s: Gibbs, k: int) -> int:
    """Return `repeats[k]`, rounded at random so as to keep its mean."""
    return int(s.repeats[k] + uniform(s.chain))


@kernel
def _sweep(s: Gibbs) -> None:
    """Move every group, and then the shared parameters."""
    groups = s.context.n_groups
    for g in range(s.context.n_groups):
        _independence_move(s, g)
        _random_walk_move(s, g)
        for _ in range(_MODE_PROPOSALS * s.has_modes[g]):
            _mode_move(s, g)
        for _ in range(_n_repeats(s, g)):
            if not s.has_mixture[g] or uniform(s.chain) < _NUTS_CHANCE:
                _nuts_move(s, g, 0.0)
            for _ in range(_MIXTURE_PROPOSALS * s.has_mixture[g]):
                _mixture_move(s, g)
        _tail_moves(s, g)
        _independence_move(s, g)
    for j in range(s.p):
        for _ in range(_n_repeats(s, groups + j) * (s.reach[j] != SOLVES)):
            _centred_move(s, j)
    # Centred moves leave the conditionals out of date.
    for g in range(s.context.n_groups):
        _condition(s, s.now, g)
    for j in range(s.p):
        for _ in range(_n_repeats(s, groups + j)):
            _non_centred_move(s, j)


@entry
def run(s: Gibbs, count: int, thin: int, draws: Doubles, scores: Doubles, lp: Doubles) -> None:
    """Fill `count` rows of `draws` and their log densities `lp`, with `thin` sweeps for each. While
    the steps adapt, also fill `scores` with the groups' z-scores."""
    d = s.p + s.m * s.context.n_groups
    s.shared(0, s.now.point, s.now.fixed)
    for g in range(s.context.n_groups):
        prior = _prior(s, s.now.fixed, g, at(s.now.point, s.p + g * s.m))
        _keep(s, s.now, g, prior, _solve(s, g, 0))
        _condition(s, s.now, g)
    for row in range(count):
        for _ in range(thin):
            if s.chain.stop[0]:
                return
            _sweep(s)
        copy(s.now.point, at(draws, row * d), d)
        for g in range(s.context.n_groups * s.adapts):
            _standardise(s, g)
            copy(s.z, at(scores, (row * s.context.n_groups + g) * s.m), s.m)
        lp[row] = _log_density(s, s.now)
