"""The message for a model under which no prior draw explains the data."""

import numpy as np

from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.prediction import pointwise, solve_groups
from bayesbundle.ode.solver import FAILURES, WORKING, solve


def why_impossible(coordinates: Coordinates, rng: np.random.Generator) -> str:
    dataset, spec, values = coordinates.dataset, coordinates.spec, coordinates.draw_values(rng, 50)
    for key in spec.prior_order:
        if np.isnan(values[key]).all():
            return f"{spec.source}: the prior of {key} has arguments out of range. Correct them."
    states = solve_groups(dataset, values, WORKING)
    for g, group in enumerate(dataset.groups):
        if np.isnan(states[g]).all():
            inputs = coordinates.inputs(values)[0, g]
            status = solve(spec.system, group.times, inputs, group.schedule, WORKING).status
            cause = FAILURES.get(int(status), "an initial value is not a finite number")
            return (
                f"{spec.source}: the equations could not be solved for any prior draw: {cause}. "
                "Check the equations and initial values, and narrow the priors."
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
