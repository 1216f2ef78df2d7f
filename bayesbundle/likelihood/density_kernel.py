"""The log posterior and its gradient: states from the bundle where it applies, else the solver."""

import math

from bayesbundle._native import (
    Address,
    Doubles,
    Ints,
    Struct,
    at,
    call,
    clear,
    dot,
    entry,
    kernel,
)
from bayesbundle.bundle.network_kernel import Evaluator
from bayesbundle.ode.state_kernel import Course, Work


class Block(Struct):
    """Cells that share one formula, ordered by group. Each has `n_data` numbers and looks at
    `n_seen` of its group's entries."""

    routine: Address
    n_data: int
    n_seen: int
    # For a block of information: the rows that each cell adds to the Gauss-Newton Jacobian.
    n_rows: int
    first_cell: Ints
    data: Doubles
    entries: Ints


class Experiment(Struct):
    """One group. Its entries are the (time, state) pairs that its cells look at."""

    course: Course
    first_entry: int
    n_entries: int
    time: Ints
    state: Ints


class Context(Struct):
    # Routines from a point to each group's values and the log prior, and back to the gradient.
    constrain: Address
    constrain_back: Address
    dimension: int
    n_shared: int
    # A group's values are the system's inputs, then the other parameters that cells need.
    n_values: int
    settings: Doubles
    group_settings: Doubles
    n_groups: int
    experiments: list[Experiment]
    n_blocks: int
    blocks: list[Block]

    solve: Address
    work: Work
    bundle_forward: Address
    bundle_backward: Address
    evaluator: Evaluator
    # Each group's View of the bundle, or zero.
    views: list[Address]
    # What an evaluation costs besides its solves.
    overhead: float
    # If set, it is told of each group that was solved with sensitivities.
    add_information: Address
    information: Address

    by_bundle: int
    by_solver: int
    failures: int
    last_failure: int
    values: Doubles
    values_bar: Doubles
    # Every group's entries, as the last evaluation left them.
    x: Doubles
    x_bar: Doubles
    seen: Doubles
    seen_bar: Doubles
    sums: Doubles
    solution: Doubles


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
    """The log likelihood of `count` cells, with its gradient in sums[1:] and seen_bar."""
    data = at(block.data, first * block.n_data)
    call(block.routine, (count, values, data, seen, sums, seen_bar))
    return sums[0]


@kernel
def _observe(c: Context, g: int, x: Doubles, values: Doubles, values_bar: Doubles) -> float:
    """Group g's log likelihood given x, with its gradient in x_bar and values_bar."""
    x_bar, seen, seen_bar, total = c.x_bar, c.seen, c.seen_bar, 0.0
    clear(x_bar, c.experiments[g].n_entries)
    clear(values_bar, c.n_values)
    for b in range(c.n_blocks):
        block = c.blocks[b]
        first = block.first_cell[g]
        count, entries = block.first_cell[g + 1] - first, at(block.entries, first * block.n_seen)
        for i in range(count * block.n_seen):
            seen[i] = x[entries[i]]
        total += observe(block, first, count, values, seen, c.sums, seen_bar)
        for i in range(count * block.n_seen):
            x_bar[entries[i]] += seen_bar[i]
        for i in range(c.n_values):
            values_bar[i] += c.sums[1 + i]
    return total


@kernel
def _group(c: Context, g: int, with_gradient: int) -> float:
    values, values_bar = at(c.values, g * c.n_values), at(c.values_bar, g * c.n_values)
    experiment, view, w = c.experiments[g], c.views[g], c.work
    x = at(c.x, experiment.first_entry)
    if view:
        call(c.bundle_forward, (c.evaluator, view, values, x))
        total = _observe(c, g, x, values, values_bar) if c.evaluator.inside else math.nan
        # A bundle's small error may push a state out of a distribution's domain: ask the solver.
        if math.isfinite(total):
            if with_gradient:
                call(c.bundle_backward, (c.evaluator, view, values, x, c.x_bar, values_bar))
            c.by_bundle += 1
            return total
    c.by_solver += 1
    m = w.n_inputs if with_gradient else 0
    call(c.solve, (w, experiment.course, values, m, c.solution))
    if w.status:
        c.failures += 1
        c.last_failure = w.status
        return -math.inf
    for i in range(experiment.n_entries):
        x[i] = c.solution[experiment.time[i] * w.size + experiment.state[i]]
    total = _observe(c, g, x, values, values_bar)
    for i in range(experiment.n_entries):
        state = at(c.solution, experiment.time[i] * w.size + experiment.state[i])
        for j in range(m):
            values_bar[j] += c.x_bar[i] * state[(1 + j) * w.n]
    if with_gradient and c.information:
        call(c.add_information, (c.information, c, g))
    return total


@kernel
def constrain(c: Context, q: Doubles, values: Doubles) -> float:
    """Fill in each group's values. Returns the log prior."""
    given = (c.n_groups, q, c.settings, at(q, c.n_shared), c.group_settings)
    call(c.constrain, (*given, c.sums, at(c.sums, 1), values))
    return c.sums[0] + c.sums[1]


@kernel
def constrain_back(c: Context, q: Doubles, grad: Doubles) -> None:
    """The log prior's gradient, plus that which `values_bar` stands for."""
    given = (c.n_groups, q, c.settings, at(q, c.n_shared), c.group_settings)
    call(c.constrain_back, (*given, c.values_bar, grad, c.sums, at(grad, c.n_shared)))
    for i in range(c.n_shared):
        grad[i] += c.sums[i]


@entry
def log_density(
    c: Context, q: Doubles, heat: float, with_gradient: int, out: Doubles, grad: Doubles
) -> None:
    """The function of a `Target`."""
    log_prior, log_likelihood = constrain(c, q, c.values), 0.0
    out[0] = out[1] = -math.inf
    c.work.cost = c.overhead
    for g in range(c.n_groups):
        if math.isfinite(log_prior + log_likelihood):
            log_likelihood += _group(c, g, with_gradient)
    out[2] = c.work.cost
    if not math.isfinite(log_prior + log_likelihood):
        return
    if with_gradient:
        for i in range(c.n_groups * c.n_values):
            c.values_bar[i] *= heat
        constrain_back(c, q, grad)
        if not math.isfinite(dot(grad, grad, c.dimension)):
            return
    out[0], out[1] = log_prior + heat * log_likelihood, log_likelihood
