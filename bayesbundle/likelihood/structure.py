"""Which parameters a data set's cells could not determine even without noise.

Those are the ones that can move, alone or together, and change no cell's distribution: the null
space of the Jacobian (Stigter and Molenaar 2015). A chance point may have a larger null space than
the model does, but never a smaller one, so several are tried. This sees no separate solutions, such
as a swap of two rates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from bayesbundle.dataset.dataset import Dataset
from bayesbundle.expressions.graph import ONE
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.jacobian import free_parameters, jacobian
from bayesbundle.likelihood.target import log_densities, outputs
from bayesbundle.likelihood.target_kernel import COST
from bayesbundle.runtime.errors import counted, listed
from bayesbundle.runtime.jobs import SECOND
from bayesbundle.runtime.types import Array, Arrays

# A singular value under this is zero. Rows have about unit length, and the solver's error is 1e-11.
NULL = 1e-8
# The rank is clear if no singular value lies within this factor of that.
_CLEAR_GAP = 10.0
# A parameter is undetermined if a unit step in the null space can move it by this much,
_LOADING = 1e-3
# or by less, down to this, if the null space is known so well.
_LEAST_LOADING = 1e-6
# Two null spaces are the same, and a coefficient is a simple fraction, to within this.
_SAME = 1e-4
_LARGEST_DENOMINATOR = 12
# Beyond so many parameters, the Jacobian is too large to be worth it.
MOST_PARAMETERS = 600
# Points keep these shares, in turn, of a prior draw's distance from the priors' median. A whole
# draw from vague priors often gives a solution that has died out before the first observation.
_PULLS = (0.1, 0.3, 0.6, 1.0)
# A given point is moved by this share of the priors' spread, since an optimum may lie on a bound.
_JITTER = 0.03
# Up to so many times as many points are tried as are wanted, since solves may fail.
_TRIES = 4
# The likeliest of so many draws from the priors are tried too, or of as many as this cost allows.
# Under vague priors, most draws have died out before the first observation, or have not yet begun.
_SCREENED, _SCREENING_COST = 1000, 0.2 * SECOND


@dataclass(frozen=True, eq=False)
class Structure:
    """`loadings` says for each of the `names` how much of it lies in the null space, from 0 to
    1."""

    names: list[str]
    undetermined: list[str]
    combinations: list[str]
    loadings: Array
    singular_values: Array
    is_clear: bool


class _Decomposed(NamedTuple):
    """The Jacobian at one point. `null` (directions, parameters) is in steps of `units`."""

    singular_values: Array
    null: Array
    units: Array

    @property
    def loadings(self) -> Array:
        return np.linalg.norm(self.null, axis=0)

    @property
    def smallest_kept(self) -> float:
        return float(self.singular_values[self.singular_values >= NULL].min(initial=1))

    @property
    def least_loading(self) -> float:
        return float(np.clip(NULL / self.smallest_kept, _LEAST_LOADING, _LOADING))


def _decomposed(
    dataset: Dataset, values: Arrays, is_logged: Array, widths: Array
) -> _Decomposed | None:
    flat = np.array([values[key][g] for key, g in free_parameters(dataset)])
    units = np.where(is_logged, flat, widths)
    if not np.isfinite(units).all() or (slopes := jacobian(dataset, values, units)) is None:
        return None
    square = np.linalg.qr(np.vstack([slopes, np.zeros((len(flat), len(flat)))]), mode="r")
    _, singular_values, directions = np.linalg.svd(square)
    return _Decomposed(singular_values, directions[singular_values < NULL], units)


def _echelon(rows: Array, order: Sequence[int]) -> Array:
    """Return the reduced row echelon form, with pivots chosen in this order of the columns."""
    rows, done = rows.copy(), 0
    for column in order:
        if done == len(rows):
            break
        pivot = done + int(np.abs(rows[done:, column]).argmax())
        if abs(rows[pivot, column]) > _SAME * np.abs(rows[done:]).max():
            rows[[done, pivot]] = rows[[pivot, done]]
            rows[done] /= rows[done, column]
            others = np.arange(len(rows)) != done
            rows[others] -= np.outer(rows[others, column], rows[done])
            done += 1
    return np.where(np.abs(rows) < _SAME * np.abs(rows).max(1, keepdims=True, initial=0), 0, rows)


def _blocks(null: Array, least_loading: float) -> list[Array]:
    """Return the sets of parameters that move together."""
    loadings = np.linalg.norm(null, axis=0)
    reach = np.abs(null.T @ null) > np.maximum(_LOADING * np.outer(loadings, loadings), 1e-300)
    reach &= np.outer(*[loadings > least_loading] * 2)
    while not np.array_equal(wider := reach @ reach, reach):
        reach = wider
    return [np.flatnonzero(row) for row in np.unique(reach, axis=0)[::-1] if row.any()]


def _invariants(null: Array, block: Array, factors: Array) -> Array:
    """Return the coefficients (combinations, block) that the null space leaves alone. `factors`
    turn a step in the Jacobian's units into one in the combinations' own."""
    _, sizes, directions = np.linalg.svd(null[:, block])
    return directions[int(np.sum(sizes > _LOADING)) :] / factors[block]


def _coefficient(x: float) -> str:
    fraction = Fraction(abs(x)).limit_denominator(_LARGEST_DENOMINATOR)
    if abs(fraction - abs(x)) > 10 * _SAME * abs(x):
        return f"{abs(x):.4g}"
    return str(fraction) if fraction.denominator == 1 else f"({fraction})"


def _written(row: Array, names: Sequence[str], is_logged: Array) -> str:
    """Write a combination as a product of powers if all its parts are logs, and else as a sum."""
    used = [i for sign in (1, -1) for i in np.flatnonzero(sign * row > 0).tolist()]
    is_product, text = is_logged[used].all(), ""
    for i in used:
        number, term = _coefficient(row[i]), names[i]
        if is_product:
            text += ("*" if row[i] > 0 else "/") + term + f"^{number}" * (number != "1")
        else:
            term = f"log({term})" if is_logged[i] else term
            text += (" + " if row[i] > 0 else " - ") + f"{number}*" * (number != "1") + term
    return text.removeprefix("*").removeprefix(" + ")


def _combinations(points: Sequence[_Decomposed], names: list[str], is_logged: Array) -> list[str]:
    """Return what is determined of each block: products or sums, if the same ones at every
    point."""
    found = []
    for block in _blocks(points[0].null, points[0].least_loading):
        own, count = (
            [names[i] for i in block],
            len(_invariants(points[0].null, block, points[0].units)),
        )
        for logs in (is_logged, np.zeros_like(is_logged)) if count else ():
            each = [_invariants(x.null, block, np.where(logs, 1, x.units)) for x in points]
            # The simplest form has the fewest terms, and then the fewest divisions.
            orders = [np.roll(np.arange(len(block)), -k).tolist() for k in range(len(block))]
            forms = [_echelon(each[0], order) for order in orders]
            k = min(range(len(forms)), key=lambda k: (np.sum(forms[k] != 0), np.sum(forms[k] < 0)))
            others = [_echelon(x, orders[k]) for x in each[1:] if x.shape == each[0].shape]
            if others and all(np.allclose(x, forms[k], 10 * _SAME, 0) for x in others):
                found += [_written(row, own, logs[block]) for row in forms[k]]
                break
        else:
            found += [f"{counted(count, 'combination')} of {listed(own)}"] * bool(count)
    return found


def _likeliest(coordinates: Coordinates, rng: np.random.Generator) -> Array:
    """Return the two best of some draws from the priors."""
    density, draws = Density(coordinates), np.nan_to_num(coordinates.draw_points(rng, _SCREENED))
    cost = outputs(density, draws[:4])[:, COST].mean() + 1
    draws = draws[: max(int(_SCREENING_COST / cost), 2)]
    return draws[np.argsort(-log_densities(density, draws), kind="stable")[:2]]


def _trial_points(
    coordinates: Coordinates, rng: np.random.Generator, given: Sequence[Arrays], count: int
) -> Array:
    draws = np.nan_to_num(coordinates.draw_points(rng, max(count, 100)), posinf=30, neginf=-30)
    offsets = draws - (middle := np.median(draws, axis=0))
    points = middle + np.resize(_PULLS, count)[:, None] * offsets[:count]
    known = [
        np.nan_to_num(coordinates.points(x)).clip(draws.min(0) - 5, draws.max(0) + 5) for x in given
    ]
    near = [x + _JITTER * offsets[-1 - 2 * i - k] for i, x in enumerate(known) for k in (0, 1)]
    return np.vstack([*near, points[:1], _likeliest(coordinates, rng), points[1:]])


def structure_of(
    dataset: Dataset, rng: np.random.Generator, given: Sequence[Arrays] = (), count: int = 6
) -> Structure | None:
    """Look near the `given` values and at prior draws, until `count` points have been solved.
    Return None if none can be, or there are too many parameters."""
    spec, coordinates, free = dataset.spec, Coordinates.of(dataset), free_parameters(dataset)
    if not 0 < len(free) <= MOST_PARAMETERS:
        return None
    names = [f"{key}[{dataset.labels[g]}]" if key in spec.local else key for key, g in free]
    lows = [spec.priors[key].support[0] for key, _ in free]
    is_logged = np.array([low is not None and (low >= 0) is ONE for low in lows])
    draws = coordinates.draw_values(rng, 200)
    widths = np.array([np.ptp(np.nanquantile(draws[key][:, g], [0.3, 0.7])) for key, g in free])
    points: list[_Decomposed] = []
    for point in _trial_points(coordinates, rng, given, _TRIES * count):
        if found := _decomposed(dataset, coordinates.values(point), is_logged, widths):
            points.append(found)
        # A point with no null space settles it.
        if len(points) >= max(count, 2 * len(given)) or (
            found and found.smallest_kept > _CLEAR_GAP * NULL and not len(found.null)
        ):
            break
    if not points:
        return None
    least = min(len(x.null) for x in points)
    points = sorted((x for x in points if len(x.null) == least), key=lambda x: -x.smallest_kept)
    best, loadings = points[0], np.median([x.loadings for x in points], axis=0)
    least_loading = float(np.median([x.least_loading for x in points]))
    is_moved = loadings > least_loading
    is_near = np.abs(np.log((best.singular_values + 1e-300) / NULL)) < np.log(_CLEAR_GAP)
    return Structure(
        names,
        [key for key, x in zip(names, is_moved, strict=True) if x],
        _combinations(
            [x for x in points if np.array_equal(x.loadings > x.least_loading, is_moved)] or points,
            names,
            is_logged,
        ),
        loadings,
        best.singular_values,
        is_clear=not is_near.any() and (len(points) > 1 or not least),
    )
