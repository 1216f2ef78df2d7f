"""The extended Kalman filter of a system with process noise, as a system of ODEs itself."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

from bayesbundle.expressions.dependencies import followers
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import ZERO, Expr, dependents, name, names_in, substitute, where
from bayesbundle.likelihood.noise.gaussian import Gaussian, Measurement, is_normal
from bayesbundle.likelihood.noise.timeline import Variables
from bayesbundle.model.distribution import VALUE, Distribution
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.switches import JUMPS
from bayesbundle.ode.system import System


def is_observed(column: str) -> str:
    """Return the name of the flag that is one when the filter takes in a cell of a column."""
    return f"{column} is observed now"


def cell_slot(key: str) -> str:
    """Return the name of the slot in which the filter gets one of a cell's data."""
    return f"the cell's {key}"


class KalmanSystem(System):
    """Its states are the means of the `Variables`, under their own names, and then the covariances
    of those that the noise reaches. A cell is taken in as a bolus is, so an output at its time is
    the prediction from before it.

    Attributes:
        predicted: Each column's distribution, given the cells before.
        data: The names of the cells' data that the filter needs.
        is_exact: Whether the filter's likelihood is the model's own.
    """

    predicted: dict[str, Distribution]
    data: list[str]
    is_exact: bool

    def __init__(self, spec: ModelSpec, cells: Sequence[Measurement]) -> None:
        base, variables = spec.system, Variables(spec)
        names, after_stop = variables.names, variables.after_stop
        padding = [ZERO] * (len(names) - len(base.states))
        drift, diffusion = base.rates + padding, [x + padding for x in base.diffusion.values()]
        noisy = {
            key for own in diffusion for key, g in zip(names, own, strict=True) if g is not ZERO
        }
        needs = [names_in(pair) for pair in zip(drift, after_stop, strict=True)]
        random = frozenset(followers(noisy, dict(zip(names, needs, strict=True))))
        rows = [i for i, key in enumerate(names) if key in random]
        pairs = {
            f"the covariance of {names[i]} and {names[j]}": (i, j)
            for i in rows
            for j in rows
            if i <= j
        }
        covariance = [[ZERO] * len(names) for _ in names]
        for key, (i, j) in pairs.items():
            covariance[i][j] = covariance[j][i] = name(key)

        def flat(gaussian: Gaussian) -> list[Expr]:
            return [*gaussian.mean, *(gaussian.covariance[i][j] for i, j in pairs.values())]

        now, predicted = Gaussian(names, list(map(name, names)), covariance), {}
        states, updated = (*names, *pairs), flat(now)
        read = names_in(x.log_likelihood for x in cells) | {VALUE, spec.time}
        data = sorted(read - {*names, *spec.priors})
        for cell in cells:
            after, predicted[cell.column] = now.observed(cell, random)
            own = substitute(flat(after), {key: name(cell_slot(key)) for key in data})
            updated = [
                where(name(is_observed(cell.column)), *x) for x in zip(own, updated, strict=True)
            ]
        jump = substitute(flat(now.mapped(after_stop)), dict(zip(states, updated, strict=True)))
        slots = [*(is_observed(x.column) for x in cells), *variables.flags, *map(cell_slot, data)]
        (track,) = base.tracks

        maps = [*drift, *after_stop, *(x.distribution.args[0] for x in cells)]
        fixed = [
            *(x for own in diffusion for x in own),
            *(x for f in maps for x in gradient([f], sorted(random))),
        ]
        is_linear = names_in(fixed).isdisjoint(random) and not any(
            x.op in JUMPS for x in dependents(maps, random)
        )
        # These take the place of the properties that a system would work out from its text.
        parts: dict[str, Any] = {
            "states": states,
            "rates": flat(now.rates(drift, diffusion)),
            "initial_values": [*variables.initial_values, *[ZERO] * len(pairs)],
            "after_bolus": jump,
            "slots": (*base.slots, *slots),
            "tracks": [replace(track, boluses={**track.boluses, **{key: key for key in slots}})],
            "accumulators": frozenset(),
            "outputs": {},
            "diffusion": {},
            "predicted": predicted,
            "data": data,
            "is_exact": is_linear and all(is_normal(cell, random) for cell in cells),
        }
        vars(self).update({x.name: getattr(base, x.name) for x in fields(base)} | parts)

    @property
    def is_scheduled(self) -> bool:
        return True

    def __reduce__(self) -> Any:
        raise TypeError("a filter is made again from its model, and not copied")
