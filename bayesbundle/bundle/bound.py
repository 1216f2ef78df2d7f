"""Two estimates of how large a bundle's error can be, as time goes on."""

import functools

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.forms import Basis, panel_nodes
from bayesbundle.runtime.types import Array

# The search for large errors solves so many points in each of so many rounds, at so many times.
_POINTS, _ROUNDS, _TIMES = 600, 5, 240
# Each later round looks around so many of the worst points, within this share of the last's reach.
_WORST, _SHRINK = 24, 0.5
# The largest error that it finds is multiplied by this, for what it may have missed.
SAFETY = 2.0


def papers_bound(bundle: BundleCore, times: Array) -> Array:
    """Return (ε / L) (exp(L (t - start)) - 1), which is infinite if the rates may jump."""
    record, since = bundle.training, times - bundle.system.start
    if "residual" not in record:
        return np.where(since > 0, np.inf, 0.0)
    lipschitz = max(record["lipschitz"], 1e-100)
    with np.errstate(over="ignore"):
        return record["residual"] * np.expm1(lipschitz * since) / lipschitz


def _search_times(bundle: BundleCore) -> Array:
    """Return even steps, and more where a solution may be fast: after the start, and in each panel
    of a basis."""
    start, form = bundle.system.start, bundle.form
    shares = np.append(np.linspace(0, 1, _TIMES + 1)[1:], np.geomspace(1e-7, 0.1, _TIMES // 4))
    times = start + (bundle.end - start) * shares
    if isinstance(form, Basis):
        times = np.append(times, panel_nodes(form.knots)[:, ::2])
    return np.unique(times.clip(max=bundle.end))


@functools.lru_cache(maxsize=8)
def _largest_errors(bundle: BundleCore) -> tuple[Array, Array]:
    """Return times, and the largest error found at each. The search favours the region's edge,
    where a network is worst."""
    # The import is late, since a bundle that only torch calls needs no solver.
    from bayesbundle.ode.solver import solve

    system, region, rng = bundle.system, bundle.region, np.random.default_rng(0)
    times, n = _search_times(bundle), len(system.visible_states)
    states_at, largest, z = bundle.at(times), 0 * times, 1.3 * region.draw(rng, _POINTS)
    for number in range(1, _ROUNDS + 1):
        lengths = np.abs(z) if region.is_box else np.linalg.norm(z, axis=1, keepdims=True)
        inputs = region.decode(z := z / np.maximum(lengths / region.radius, 1))
        misses = states_at(inputs) - solve(system, times, inputs, bundle.schedule).states
        errors = np.nan_to_num(np.linalg.norm(misses[..., :n], axis=-1), nan=0, posinf=np.inf)
        largest = np.maximum(largest, errors.max(0))
        # Each time counts alike, though errors are larger at the later ones.
        worst = np.argsort(-(errors / (largest + 1e-300)).max(1), kind="stable")[:_WORST]
        z = z[np.resize(worst, _POINTS)] + _SHRINK**number * region.draw(rng, _POINTS)
    return times, largest


def measured_bound(bundle: BundleCore, times: Array) -> Array:
    """Return a multiple of the largest error that a search finds up to each time."""
    grid, largest = _largest_errors(bundle)
    found = np.maximum.accumulate(largest)[np.searchsorted(grid[:-1], times)]
    return np.where(times > bundle.system.start, SAFETY * found, 0.0)
