"""The log posterior and its gradient. States come from the bundle where it applies, and otherwise
from the solver."""

import math

from bayesbundle.bundle.network_kernel import NetworkContext, View
from bayesbundle.likelihood.target_kernel import BLOWN_UP, COST, LOG_DENSITY, LOG_LIKELIHOOD
from bayesbundle.native.kernels import Struct, add, at, clear, copy, dot, entry, kernel
from bayesbundle.native.signatures import Address, Doubles, Function, Ints
from bayesbundle.ode.course_kernel import Course
from bayesbundle.ode.failure_kernel import Cause
from bayesbundle.ode.record_kernel import overflowed
from bayesbundle.ode.run_kernel import Solver
from bayesbundle.ode.work_kernel import FORWARD, TAPED, VALUES, Work, has_faded

# Each coordinate's transform and prior cost this much together.
COORDINATE_COST = 40
# These codes say what must be computed again when a shared parameter moves and the groups' own do
# not: the priors only, the cells' likelihoods too, or even the solves.
PRIORS, CELLS, SOLVES = range(3)
# Faded states are solved again if their noise moves a cell's log likelihood by this many nats.
_HARMLESS_NOISE = 1e-5
# That is not done at a looser tolerance than this, such as the search's, which is only a guide.
_LOOSEST_CHECKED = 1e-6


class Block(Struct):
    """Cells that share one formula, ordered by group. Each has `n_data` numbers of `data`, and
    reads `n_seen` of its group's `entries`. Group g's cells begin at `first_cell[g]`."""

    routine: Function[[int, Doubles, Doubles, Doubles, Doubles, Doubles], None]
    n_data: int
    n_seen: int
    # In a block of information, each cell adds so many rows to the Gauss-Newton Jacobian.
    n_rows: int
    first_cell: Ints
    data: Doubles
    entries: Ints


class CompiledGroup(Struct):
    """One group's entries: the (time, state) pairs that its cells read."""

    first_entry: int
    n_entries: int
    # `time` indexes the group's own times, and `output` those of its condition's solution.
    time: Ints
    output: Ints
    state: Ints


class Condition(Struct):
    """Groups that share one solution."""

    course: Course
    n_groups: int
    groups: Ints


class DensityContext(Struct):
    """One thread's work space for a model file's density, with the data that it reads."""

    # These routines go from a point to each group's values and the log prior, and back again.
    constrain: Function[[int, Doubles, Doubles, Doubles, Doubles, Doubles, Doubles, Doubles], None]
    constrain_back: Function[
        [int, Doubles, Doubles, Doubles, Doubles, Doubles, Doubles, Doubles, Doubles], None
    ]
    dimension: int
    n_shared: int
    # A group's values are the system's inputs, then the other parameters that cells need.
    n_values: int
    # The priors' routines also read these: whether to add the Jacobian, centrings and covariates.
    settings: Doubles
    group_settings: Doubles
    n_groups: int
    groups: list[CompiledGroup]
    n_conditions: int
    conditions: list[Condition]
    n_blocks: int
    blocks: list[Block]

    # Gradients are computed by the solver's adjoint, if it has one. `work` is the solver's own.
    solver: Solver
    work: Work
    evaluator: NetworkContext
    # Each group has a View of the bundle, or null if the solver must answer for it.
    views: list[View]
    # An evaluation costs this much besides its solves.
    overhead: float
    # If `information` is set, this is called for each group that is solved with sensitivities.
    add_information: Function[[Address, "DensityContext", int], None]
    information: Address
    # If this is set, nothing is solved, and the entries `x` are taken as they are.
    has_fixed_states: int
    # This is set if the last condition's cells read a state that had faded into the solver's error.
    read_noise: int

    by_bundle: int
    by_solver: int
    failures: int
    last_failure: int
    values: Doubles
    values_bar: Doubles
    # `x` holds every group's entries as the last evaluation left them. `x_bar` is for one group.
    x: Doubles
    x_bar: Doubles
    # These are the log likelihoods (groups, blocks) as the last evaluation left them.
    terms: Doubles
    seen: Doubles
    seen_bar: Doubles
    sums: Doubles
    solution: Doubles
    solution_bar: Doubles


@kernel
def observe(
    block: Block,
    first: int,
    count: int,
    values: Doubles,
    seen: Doubles,
    sums: Doubles,
    seen_bar: Doubles,
) -> float:
    """Return the log likelihood of `count` cells. Its gradient in the values goes to sums[1:], and
    that in the cells' entries to seen_bar."""
    data = at(block.data, first * block.n_data)
    block.routine(count, values, data, seen, sums, seen_bar)
    return sums[0]


@kernel
def observe_group(
    c: DensityContext, g: int, x: Doubles, values: Doubles, values_bar: Doubles
) -> float:
    """Return group g's log likelihood given its entries x. Its gradient goes to the context's x_bar
    and to values_bar."""
    x_bar, seen, seen_bar, total = c.x_bar, c.seen, c.seen_bar, 0.0
    clear(x_bar, c.groups[g].n_entries)
    clear(values_bar, c.n_values)
    for b in range(c.n_blocks):
        block = c.blocks[b]
        first = block.first_cell[g]
        count, entries = block.first_cell[g + 1] - first, at(block.entries, first * block.n_seen)
        if not count:
            continue
        for i in range(count * block.n_seen):
            seen[i] = x[entries[i]]
        term = observe(block, first, count, values, seen, c.sums, seen_bar)
        c.terms[g * c.n_blocks + b] = term
        total += term
        for i in range(count * block.n_seen):
            x_bar[entries[i]] += seen_bar[i]
        add(values_bar, 1.0, at(c.sums, 1), c.n_values)
    return total


@kernel
def _by_bundle(c: DensityContext, g: int, with_gradient: int) -> float:
    """Return group g's log likelihood through the bundle, or NaN where that does not apply."""
    values, values_bar = at(c.values, g * c.n_values), at(c.values_bar, g * c.n_values)
    view, x = c.views[g], at(c.x, c.groups[g].first_entry)
    c.evaluator.forward(c.evaluator, view, values, x)
    total = observe_group(c, g, x, values, values_bar) if c.evaluator.inside else math.nan
    # A bundle's small error may push a state out of a distribution's domain: ask the solver.
    if not math.isfinite(total):
        return math.nan
    if with_gradient:
        c.evaluator.backward(c.evaluator, view, values, x, c.x_bar, values_bar)
    c.by_bundle += 1
    return total


@kernel
def _solve(c: DensityContext, course: Course, values: Doubles, with_gradient: int) -> None:
    """Solve one condition into `solution`. A gradient is prepared by taping the steps for the
    adjoint, or by forward sensitivities if there is no adjoint or the tape is full."""
    w, taped = c.work, with_gradient and bool(c.solver.adjoint) and not c.information
    if taped:
        c.solver.solve(c.solver, course, values, TAPED, c.solution)
        clear(c.solution_bar, (course.n_times + course.settles) * w.n)
    if not taped or overflowed(w.tape):
        c.solver.solve(c.solver, course, values, FORWARD if with_gradient else VALUES, c.solution)


@kernel
def _by_solver(c: DensityContext, g: int) -> float:
    """Return group g's log likelihood from the solution that is in the context."""
    values, values_bar = at(c.values, g * c.n_values), at(c.values_bar, g * c.n_values)
    group, w = c.groups[g], c.work
    x, block = at(c.x, group.first_entry), w.n * (1 + w.n_inputs * (w.mode == FORWARD))
    for i in range(group.n_entries):
        x[i] = c.solution[group.output[i] * block + group.state[i]]
    total = observe_group(c, g, x, values, values_bar)
    for i in range(group.n_entries if w.mode != VALUES else 0):
        place = group.output[i] * block + group.state[i]
        if w.mode == TAPED:
            c.solution_bar[place] += c.x_bar[i]
        for lane in range(w.n_live):
            slope = c.solution[place + (1 + w.input_of[lane]) * w.n]
            # A state that cannot move may be where the likelihood is infinitely steep.
            values_bar[w.input_of[lane]] += c.x_bar[i] * slope if slope != 0 else 0.0
    if w.mode == FORWARD and c.information:
        c.add_information(c.information, c, g)
    return total


@kernel
def _reads_noise(c: DensityContext, g: int) -> bool:
    """Return whether group g's log likelihood, as last computed, rests on a state that has faded
    into the solver's error. That is so if it takes the log of one, say."""
    group, w = c.groups[g], c.work
    for i in range(group.n_entries if w.rtol <= _LOOSEST_CHECKED else 0):
        x, state = c.x[group.first_entry + i], group.state[i]
        error = abs(c.x_bar[i]) * w.rtol * w.least[state]
        if x != 0 and has_faded(w, state, x) and not error < _HARMLESS_NOISE:
            return True
    return False


@kernel
def of_condition(c: DensityContext, condition: Condition, with_gradient: int) -> float:
    """Return the log likelihood of a condition's groups, or -inf if its solve fails."""
    w = c.work
    while True:
        total = _by_one_solve(c, condition, with_gradient)
        if w.deep_outputs or not c.read_noise:
            w.deep_outputs = 0
            return total
        w.deep_outputs = 1


@kernel
def _by_one_solve(c: DensityContext, condition: Condition, with_gradient: int) -> float:
    """Return the log likelihood of a condition's groups with at most one solve, and set
    `read_noise`."""
    c.read_noise = 0
    total, solved, w = 0.0, -1, c.work
    for k in range(condition.n_groups):
        g = condition.groups[k]
        own = _by_bundle(c, g, with_gradient) if c.views[g] else math.nan
        if math.isnan(own):
            c.by_solver += 1
            if solved < 0:
                _solve(c, condition.course, at(c.values, g * c.n_values), with_gradient)
                solved = g
            if w.status:
                c.failures += 1
                c.last_failure = w.status
                return -math.inf
            own = _by_solver(c, g)
            c.read_noise |= _reads_noise(c, g)
        total += own
    if solved >= 0 and w.mode == TAPED and math.isfinite(total):
        values, bars = at(c.values, solved * c.n_values), at(c.values_bar, solved * c.n_values)
        adjoint = c.solver.adjoint
        adjoint.run_backward(w, adjoint, condition.course, values, c.solution_bar, bars)
    return total


@kernel
def _by_fixed_states(c: DensityContext, with_gradient: int) -> float:
    """Return the log likelihood of the entries that are in the context."""
    # The entries have no sensitivities, whatever the solver was last asked for.
    total, c.work.n_live = 0.0, 0
    for g in range(c.n_groups):
        values, values_bar = at(c.values, g * c.n_values), at(c.values_bar, g * c.n_values)
        total += observe_group(c, g, at(c.x, c.groups[g].first_entry), values, values_bar)
        if with_gradient and c.information:
            c.add_information(c.information, c, g)
    return total


@kernel
def _log_likelihood(c: DensityContext, with_gradient: int) -> float:
    if c.has_fixed_states:
        return _by_fixed_states(c, with_gradient)
    total = 0.0
    for k in range(c.n_conditions):
        if math.isfinite(total):
            total += of_condition(c, c.conditions[k], with_gradient)
    return total


@entry
def log_likelihoods(c: DensityContext, count: int, values: Doubles, out: Doubles) -> None:
    """Fill `out` with the log likelihood at values (count, groups, values). It is NaN where a solve
    fails."""
    for k in range(count):
        copy(at(values, k * c.n_groups * c.n_values), c.values, c.n_groups * c.n_values)
        total = _log_likelihood(c, 0)
        out[k] = math.nan if c.work.status else total


@kernel
def constrain(c: DensityContext, q: Doubles, values: Doubles) -> float:
    """Fill in each group's values for the point q, and return the log prior."""
    own, of_groups = at(q, c.n_shared), at(c.sums, 1)
    c.constrain(c.n_groups, q, c.settings, own, c.group_settings, c.sums, of_groups, values)
    return c.sums[0] + c.sums[1]


@kernel
def constrain_back(c: DensityContext, q: Doubles, grad: Doubles) -> None:
    """Fill `grad` with the log prior's gradient, plus `values_bar` carried back to the point."""
    n, own, own_bar = c.n_groups, at(q, c.n_shared), at(grad, c.n_shared)
    c.constrain_back(n, q, c.settings, own, c.group_settings, c.values_bar, grad, c.sums, own_bar)
    add(grad, 1.0, c.sums, c.n_shared)


@entry
def log_density(
    c: DensityContext, q: Doubles, beta: float, with_gradient: int, out: Doubles, grad: Doubles
) -> None:
    """Evaluate the log posterior at q, as `Target` describes."""
    prior, likelihood = constrain(c, q, c.values), 0.0
    out[LOG_DENSITY] = out[LOG_LIKELIHOOD] = -math.inf
    c.work.cost = c.overhead
    if math.isfinite(prior):
        likelihood = _log_likelihood(c, with_gradient)
    out[COST] = c.work.cost
    if not math.isfinite(prior + likelihood):
        if math.isfinite(prior) and c.work.status == Cause.BLOW_UP:
            out[LOG_LIKELIHOOD] = BLOWN_UP
        return
    if with_gradient:
        for i in range(c.n_groups * c.n_values):
            c.values_bar[i] *= beta
        constrain_back(c, q, grad)
        if not math.isfinite(dot(grad, grad, c.dimension)):
            return
    out[LOG_DENSITY], out[LOG_LIKELIHOOD] = prior + beta * likelihood, likelihood


@entry
def log_prior(
    c: DensityContext, q: Doubles, beta: float, with_gradient: int, out: Doubles, grad: Doubles
) -> None:
    """Evaluate the log prior alone at q, as `Target` describes, but without a gradient."""
    value = constrain(c, q, c.values)
    out[LOG_DENSITY], out[LOG_LIKELIHOOD] = value if math.isfinite(value) else -math.inf, 0.0
    out[COST] = COORDINATE_COST * c.dimension
