"""The messages for a model under which no prior draw explains the data, or has a gradient."""

import numpy as np

from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.likelihood import information_kernel
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.information import make_information
from bayesbundle.likelihood.prediction import cell_values, pointwise, solve_groups
from bayesbundle.likelihood.target_kernel import N_OUT
from bayesbundle.ode.failures import describe
from bayesbundle.ode.solver import WORKING, solve
from bayesbundle.runtime.types import Array


def why_impossible(coordinates: Coordinates, rng: np.random.Generator) -> str:
    dataset, spec, values = coordinates.dataset, coordinates.spec, coordinates.draw_values(rng, 50)
    for key in spec.prior_order:
        if np.isnan(values[key]).all():
            return f"{spec.source}: the prior of {key} has arguments out of range. Correct them."
    states = solve_groups(dataset, values, WORKING)
    for g, group in enumerate(dataset.groups):
        if np.isnan(states[g]).all():
            inputs = coordinates.inputs(values)[0, g]
            cause, remedy = solve(
                spec.system, group.times, inputs, group.schedule, WORKING
            ).failure()
            return (
                f"{spec.source}: the equations could not be solved for any prior draw. In one, "
                f"{cause}. {remedy}, or narrow the priors."
            )
    terms, (unit, lines) = pointwise(dataset, values, states), dataset.lines
    series = min(dataset.series, key=lambda s: np.isfinite(terms[s.column]).sum(0).min())
    cell = int(np.isfinite(terms[series.column]).sum(0).argmin())
    return (
        f"{dataset.source}, {unit} {lines[series.row[cell]]}, column {series.column!r}: no prior "
        f"draw makes the data possible, least of all {series.values[cell]:g} here, under "
        f"{spec.table('observations')[series.column]}. Check its arguments at time "
        f"{series.data[spec.time][cell]:g}, such as a log of zero or a mean of zero."
    )


def why_no_gradient(density: Density, point: Array) -> str:
    """At a point where the density has a value."""
    dataset, spec, values = density.dataset, density.dataset.spec, density.coordinates.values(point)
    opening = f"{spec.source}: the likelihood has no finite gradient at any prior draw"
    information = make_information(density)
    information_kernel.evaluate(information, point, np.zeros(N_OUT), np.zeros(len(point)))
    if (work := information.context.work).status:
        cause, remedy = describe(spec.system, work.status, work.culprit, work.t)
        return f"{opening}: {cause}. {remedy}."
    states = solve_groups(dataset, values, WORKING)
    for series in dataset.series:
        known = cell_values(dataset, series, values, states)
        keys = sorted(known.keys() - series.data.keys())
        slopes = evaluate(gradient([series.log_likelihood], keys), known)
        if not all(np.isfinite(slope).all() for slope in slopes):
            opening += f", under [observations] {series.column}"
            break
    return f"{opening}. Look for a root, power or log of something that is zero."
