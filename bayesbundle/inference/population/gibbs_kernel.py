"""Metropolis within Gibbs for a hierarchy. Every move costs time linear in the number of groups.

A sweep moves each group given the shared parameters, and then each shared parameter twice
(Yu and Meng's interweaving): with the groups held, which needs no solve, and with the groups
carried along. For that, each group's likelihood has a Gaussian stand-in, its *site*. Prior times
site is the group's *conditional*, and a carried group keeps its standard score in it (Kleppe 2019).
That is non-centring where a group's data are weak and centring where they are strong.

The solver accepts or rejects every move, so a poor site costs speed and never correctness. A sharp
likelihood rejects one group's move, and stops no other's.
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
from bayesbundle.native.kernels import Struct, at, copy, dot, entry, kernel
from bayesbundle.native.signatures import Doubles, Function, Ints

# This share of a conditional's fresh draws is so many times wider, to leave no tail behind.
_WIDE_SHARE, _WIDER = 0.1, 2.0
# A walk's length ranges down to this share of the prior's width, and a trajectory's step of the
# tuned one.
_SHORTEST_WALK, _SHORTEST_STEP, _JITTERED = 0.02, 1 / 16, 0.25
_DEPTH, _STEP_LIMITS = 5, (0.02, 1.5)
# Where there is a mixture, an effort is so many jumps, and a trajectory with this chance.
_JUMPS, _TRAVELLING = 8, 0.15
# A group is far out if its scores' square is some such number of sds high, and gets so many more.
_FAR_OUT, _RESCUES = 4.0, 3
# Acceptance rates to tune to. A stride is one of two humps (Yang and Rodríguez 2013).
_OF_TRAJECTORIES, _OF_STRIDES, _HUMP = 0.7, 0.33, 0.95
# The spread of a mirrored move (Thawornwattana, Dalquen and Yang 2018).
_MIRROR_SPREAD = 0.5


class State(Struct):
    """`fixed` begins with the shared log prior. `means`, `roots` and `widths` are each group's
    conditional: its mean, its precision's Cholesky factor, and its priors' widths."""

    point: Doubles
    fixed: Doubles
    priors: Doubles
    likelihoods: Doubles
    entries: Doubles
    means: Doubles
    roots: Doubles
    widths: Doubles


class Gibbs(Struct):
    context: DensityContext
    # For one group's trajectories, and for random numbers.
    chain: Chain
    transition: Function[[Chain, float, int], None]
    # As in `Conditionals`.
    shared: Function[[int, Doubles, Doubles], None]
    own: Function[[int, Doubles, Doubles, Doubles, Doubles], None]
    back: Function[[int, Doubles, Doubles, Doubles, Doubles, Doubles], None]
    normal: Function[[int, Doubles, Doubles, Doubles, Doubles], None]
    reach: Ints
    n_fixed: int
    prior_cost: float
    cells_cost: float
    # The numbers of shared parameters, of each group's, and of its covariates.
    p: int
    m: int
    n_covariates: int
    covariates: Doubles

    # The log of a site is h'u - u'Pu/2 - u'Cs, for offsets u and s from `centre`.
    centre: Doubles
    slopes: Doubles
    precisions: Doubles
    couplings: Doubles
    # Its rows are the directions of carried moves, and the inverse's give their coordinates.
    directions: Doubles
    inverse: Doubles
    mirror_chances: Doubles
    # How often a sweep moves each group by a trajectory, and each shared parameter.
    efforts: Doubles
    # For a group whose `mixed` is set: a mixture over its scores, to jump by and to lend a metric.
    mixed: Ints
    jumps: list[CompiledMixture]
    propose_jump: Function[[CompiledMixture, Chain, Doubles, Doubles], None]
    lend_metric: Function[[CompiledMixture, Chain, Doubles], None]
    metric_ratio: Function[[CompiledMixture, Chain, Doubles], None]
    identity: Doubles
    adapts: int
    # For each group's trajectories, each held move and each carried one.
    steps: Doubles
    adaptations: Doubles
    # Tries and expected successes: of each group's fresh draws, then of each mirrored move.
    moves: Doubles

    now: State
    trial: State
    group: int
    row: Doubles
    z: Doubles
    u: Doubles


@kernel
def _normal(s: Gibbs) -> float:
    length = math.sqrt(-2 * math.log(1 - uniform(s.chain)))
    return length * math.cos(2 * math.pi * uniform(s.chain))


@kernel
def _chance(gain: float) -> float:
    return math.exp(min(gain, 0.0)) if gain > -math.inf else 0.0


@kernel
def _tune(s: Gibbs, k: int, surplus: float) -> None:
    """Robbins and Monro's rule, on the log of the step."""
    if s.adapts:
        s.adaptations[k] += 1
        s.steps[k] *= math.exp(2 * surplus * (s.adaptations[k] + 2) ** -0.6)


@kernel
def _prior(s: Gibbs, fixed: Doubles, g: int, u: Doubles) -> float:
    """It also sets the group's values."""
    c = s.context
    s.own(1, at(fixed, 1), u, at(s.covariates, g * s.n_covariates), s.row)
    copy(at(s.row, 1), at(c.values, g * c.n_values), c.n_values)
    c.work.cost += s.prior_cost
    return s.row[0]


@kernel
def _solve(s: Gibbs, g: int, with_gradient: int) -> float:
    s.context.work.cost += s.cells_cost
    return of_condition(s.context, s.context.conditions[g], with_gradient)


@entry
def group_density(
    s: Gibbs, z: Doubles, beta: float, with_gradient: int, out: Doubles, slopes: Doubles
) -> None:
    """A target's function for the scores of `group`, given the shared parameters."""
    c, g, u, root = s.context, s.group, s.u, at(s.now.roots, s.group * s.m * s.m)
    _place(s, s.now, g, z, u)
    out[LOG_DENSITY], out[LOG_LIKELIHOOD], out[COST] = -math.inf, -math.inf, 0.0
    prior = _prior(s, s.now.fixed, g, u)
    likelihood = _solve(s, g, 1) if math.isfinite(prior) else math.nan
    if math.isfinite(likelihood):
        given = (1, at(s.now.fixed, 1), u, at(s.covariates, g * s.n_covariates))
        s.back(*given, at(c.values_bar, g * c.n_values), slopes)
        solve_lower(root, slopes, s.m)
        if math.isfinite(dot(slopes, slopes, s.m)):
            out[LOG_DENSITY], out[LOG_LIKELIHOOD] = prior + likelihood, likelihood


@kernel
def _condition(s: Gibbs, state: State, g: int) -> None:
    """Set the group's conditional. The root is lower triangular."""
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
    for i in range(m):
        mean[i] += centre[i]
    s.context.work.cost += s.prior_cost + m * (p + 3 * m + m * m / 4)


@kernel
def _scores(s: Gibbs, g: int) -> None:
    """Set `z` to the group's present standard scores."""
    m, now = s.m, s.now
    for i in range(m):
        s.z[i] = 0.0
        for j in range(i, m):
            offset = now.point[s.p + g * m + j] - now.means[g * m + j]
            s.z[i] += now.roots[(g * m + j) * m + i] * offset


@kernel
def _place(s: Gibbs, state: State, g: int, z: Doubles, u: Doubles) -> None:
    """Where the scores `z` lie in the state's conditional."""
    copy(z, u, s.m)
    solve_transposed(at(state.roots, g * s.m * s.m), u, s.m)
    for i in range(s.m):
        u[i] += state.means[g * s.m + i]


@kernel
def _keep(s: Gibbs, state: State, g: int, prior: float, likelihood: float) -> None:
    first, count = s.context.groups[g].first_entry, s.context.groups[g].n_entries
    state.priors[g], state.likelihoods[g] = prior, likelihood
    copy(at(s.context.x, first), at(state.entries, first), count)


@kernel
def _offer(s: Gibbs, g: int, log_ratio: float) -> float:
    """Accept or reject `u`, whose log Hastings ratio is given. Returns its chance."""
    now, prior = s.now, _prior(s, s.now.fixed, g, s.u)
    likelihood = _solve(s, g, 0) if math.isfinite(prior) else math.nan
    chance = _chance(prior + likelihood - now.priors[g] - now.likelihoods[g] + log_ratio)
    if math.isfinite(likelihood) and uniform(s.chain) < chance:
        copy(s.u, at(now.point, s.p + g * s.m), s.m)
        _keep(s, now, g, prior, likelihood)
    return chance


@kernel
def _log_proposal(z: Doubles, m: int) -> float:
    half = dot(z, z, m) / 2
    wide = math.log(_WIDE_SHARE) - m * math.log(_WIDER) - half / _WIDER**2
    return wide + math.log1p((1 - _WIDE_SHARE) * math.exp(-half - wide))


@kernel
def _draw_afresh(s: Gibbs, g: int) -> None:
    _scores(s, g)
    before = _log_proposal(s.z, s.m)
    normals(s.chain, s.z)
    for i in range(s.m if uniform(s.chain) < _WIDE_SHARE else 0):
        s.z[i] *= _WIDER
    _place(s, s.now, g, s.z, s.u)
    s.moves[2 * g] += 1
    s.moves[2 * g + 1] += _offer(s, g, before - _log_proposal(s.z, s.m))


@kernel
def _walk(s: Gibbs, g: int) -> None:
    """In one coordinate, and at times far enough to pass a wall or reach another mode."""
    i = int(uniform(s.chain) * s.m)
    copy(at(s.now.point, s.p + g * s.m), s.u, s.m)
    length = 2 * _SHORTEST_WALK ** (uniform(s.chain) ** 2)
    s.u[i] += length * s.now.widths[g * s.m + i] * _normal(s)
    _offer(s, g, 0.0)


@kernel
def _jump(s: Gibbs, g: int) -> None:
    _scores(s, g)
    s.propose_jump(s.jumps[g], s.chain, s.z, s.row)
    _place(s, s.now, g, s.row, s.u)
    _offer(s, g, s.jumps[g].log_ratio)


@kernel
def _travel(s: Gibbs, g: int, least: float) -> None:
    """A NUTS transition of the group's scores, among those whose square is at `least`."""
    c, s.group = s.chain, g
    _scores(s, g)
    copy(s.z, c.current, s.m)
    c.factor = c.factor_transposed = s.identity
    if s.mixed[g]:
        s.lend_metric(s.jumps[g], c, s.z)
    if not math.isfinite(evaluate(c, c.current, 1)):
        return
    shrink = _SHORTEST_STEP ** uniform(c) if least or uniform(c) < _JITTERED else 1.0
    s.transition(c, s.steps[g] * shrink, _DEPTH)
    if shrink == 1:
        _tune(s, g, c.accepted / c.n_steps - _OF_TRAJECTORIES)
        s.steps[g] = min(max(s.steps[g], _STEP_LIMITS[0]), _STEP_LIMITS[1])
    if dot(c.current, c.current, s.m) < least:
        return
    if s.mixed[g]:
        s.metric_ratio(s.jumps[g], c, c.current)
        if not math.log(uniform(c)) < s.jumps[g].log_ratio:
            return
    _place(s, s.now, g, c.current, s.u)
    _offer(s, g, math.inf)


@kernel
def _rescue(s: Gibbs, g: int) -> None:
    """Far out in a thin arm, a group sticks. So it gets more trajectories there, with short steps.
    Keeping them within that region keeps this exact."""
    least = s.m + _FAR_OUT * math.sqrt(2 * s.m) + _FAR_OUT
    _scores(s, g)
    for _ in range(_RESCUES if dot(s.z, s.z, s.m) >= least else 0):
        _travel(s, g, least)


@kernel
def _level(s: Gibbs, state: State) -> float:
    total = state.fixed[0]
    for g in range(s.context.n_groups):
        total += state.priors[g] + state.likelihoods[g]
    return total


@kernel
def _stride(s: Gibbs, k: int) -> float:
    hump = _HUMP if uniform(s.chain) < 0.5 else -_HUMP
    return s.steps[k] * (hump + math.sqrt(1 - _HUMP**2) * _normal(s))


@kernel
def _move_held(s: Gibbs, j: int) -> None:
    c, now, trial, k = s.context, s.now, s.trial, s.context.n_groups + j
    copy(now.point, trial.point, s.p)
    trial.point[j] += _stride(s, k)
    s.shared(0, trial.point, trial.fixed)
    for g in range(c.n_groups):
        trial.priors[g] = _prior(s, trial.fixed, g, at(now.point, s.p + g * s.m))
        trial.likelihoods[g] = now.likelihoods[g]
        if s.reach[j] == CELLS:
            x, values = at(now.entries, c.groups[g].first_entry), at(c.values, g * c.n_values)
            trial.likelihoods[g] = observe_group(c, g, x, values, c.values_bar)
            c.work.cost += s.cells_cost
    chance = _chance(_level(s, trial) - _level(s, now))
    _tune(s, k, chance - _OF_STRIDES)
    if uniform(s.chain) < chance:
        now.point[j] = trial.point[j]
        now.fixed, trial.fixed = trial.fixed, now.fixed
        now.priors, trial.priors = trial.priors, now.priors
        now.likelihoods, trial.likelihoods = trial.likelihoods, now.likelihoods


@kernel
def _carry(s: Gibbs) -> float:
    """Fill in the trial state from its shared parameters. Returns the log Jacobian."""
    now, trial, m, total = s.now, s.trial, s.m, 0.0
    s.shared(0, trial.point, trial.fixed)
    for g in range(s.context.n_groups):
        u, stretch = at(trial.point, s.p + g * m), 1.0
        _condition(s, trial, g)
        _scores(s, g)
        _place(s, trial, g, s.z, u)
        prior = _prior(s, trial.fixed, g, u)
        likelihood = _solve(s, g, 0) if math.isfinite(prior + trial.fixed[0]) else math.nan
        if not math.isfinite(likelihood):
            return -math.inf
        _keep(s, trial, g, prior, likelihood)
        for i in range(m):
            stretch *= now.roots[(g * m + i) * m + i] / trial.roots[(g * m + i) * m + i]
        total += math.log(stretch)
    return total


@kernel
def _move_carrying(s: Gibbs, j: int) -> None:
    """By a stride, or to the mirror image in the posterior's centre. Both are symmetric."""
    now, trial, groups = s.now, s.trial, s.context.n_groups
    k, mirrored = groups + s.p + j, uniform(s.chain) < s.mirror_chances[j]
    length = _MIRROR_SPREAD * _normal(s) if mirrored else _stride(s, k)
    for i in range(s.p if mirrored else 0):
        length -= 2 * s.inverse[j * s.p + i] * (now.point[i] - s.centre[i])
    for i in range(s.p):
        trial.point[i] = now.point[i] + length * s.directions[j * s.p + i]
    log_jacobian = _carry(s)
    chance = _chance(log_jacobian + _level(s, trial) - _level(s, now))
    if mirrored:
        s.moves[2 * (groups + j)] += 1
        s.moves[2 * (groups + j) + 1] += chance
    else:
        _tune(s, k, chance - _OF_STRIDES)
    if uniform(s.chain) < chance:
        s.now, s.trial = trial, now


@kernel
def _times(s: Gibbs, k: int) -> int:
    return int(s.efforts[k] + uniform(s.chain))


@kernel
def _sweep(s: Gibbs) -> None:
    groups = s.context.n_groups
    for g in range(s.context.n_groups):
        _draw_afresh(s, g)
        _walk(s, g)
        for _ in range(_times(s, g)):
            if not s.mixed[g] or uniform(s.chain) < _TRAVELLING:
                _travel(s, g, 0.0)
            for _ in range(_JUMPS * s.mixed[g]):
                _jump(s, g)
        _rescue(s, g)
        _draw_afresh(s, g)
    for j in range(s.p):
        for _ in range(_times(s, groups + j) * (s.reach[j] != SOLVES)):
            _move_held(s, j)
    for g in range(s.context.n_groups):
        _condition(s, s.now, g)
    for j in range(s.p):
        for _ in range(_times(s, groups + j)):
            _move_carrying(s, j)


@entry
def run(s: Gibbs, count: int, thin: int, draws: Doubles, scores: Doubles, levels: Doubles) -> None:
    """`scores` are written if it adapts."""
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
            _scores(s, g)
            copy(s.z, at(scores, (row * s.context.n_groups + g) * s.m), s.m)
        levels[row] = _level(s, s.now)
