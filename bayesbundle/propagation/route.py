"""Choosing how the draws are answered: the solver's tolerance, and any network before it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.propagation.jumps import jumps_with_inputs
from bayesbundle.propagation.propagator import Propagator, resampled
from bayesbundle.propagation.screen import Screened, Surrogate
from bayesbundle.propagation.spot_check import SpotCheck, tightened
from bayesbundle.propagation.surrogates import through, trained_bundle, trained_on_parts
from bayesbundle.runtime.types import Array, Progress
from bayesbundle.verdict.propagation import MOST_ERROR

# So many draws make the spot check.
_CHECKED = 400
# A network is of use if it answers this share of the draws,
_LEAST_SHARE = 0.5
# and no other is tried if it answers this share. A given bundle must cover as many.
_GOOD_SHARE = 0.9
# For fewer draws than this, a second network would cost more than it saves.
_MANY_DRAWS = 50_000


@dataclass(frozen=True, eq=False)
class Route:
    """The `solver`, and any `screened` network, which may be a `bundle`. `error` is that on the
    spot check. Unless the network `keeps_shape`, it is right for each quantity by itself, but
    blurs the cloud that they form."""

    solver: Propagator
    error: float = 0.0
    notes: Sequence[str] = ()
    screened: Screened | None = None
    bundle: BundleCore | None = None
    keeps_shape: bool = True

    def __call__(self, values: Mapping[str, Array], whole: bool = False) -> tuple[Array, Array]:
        """Return the quantities (draws, times, names), and a mask of the draws that the network
        answered. Draws that a user gets `whole` must have the cloud's shape too."""
        if self.screened and (self.keeps_shape or not whole):
            parts, answered = self.screened.parts(values)
        else:
            parts = self.solver.parts(values)
            answered = np.zeros(len(parts), bool)
        return self.solver.quantities(values, parts), answered


class Demand(NamedTuple):
    """What a route must serve: so many `draws`, of which the first have these `values` and
    `weights` and the first `whole` are kept, and histograms of these `pairs` of names."""

    values: Mapping[str, Array]
    weights: Array
    draws: int
    whole: int = 0
    pairs: Sequence[Sequence[int]] = ()


@dataclass(frozen=True, eq=False)
class _Trials:
    """Networks are tried in turn. `notes` say why some were set aside."""

    check: SpotCheck
    demand: Demand
    rng: np.random.Generator
    notes: list[str] = field(default_factory=list)

    def _screened(self, surrogate: Surrogate) -> Screened:
        return Screened(surrogate, self.check, self.demand.values, self.demand.weights, self.rng)

    def _verified(self, screened: Screened, bundle: BundleCore | None) -> Route | None:
        """Check a screened network on other draws than those that it was measured on."""
        check, solver, demand = self.check, self.check.solver, self.demand
        if screened.share < _LEAST_SHARE or not check.solved.all():
            return None
        parts = screened.parts(check.values)[0]
        n = len(solver.spec.system.visible_states)
        states = (x[..., :n].reshape(len(x), -1, n) for x in (parts, check.parts))
        keeps_shape = check.error_across(*states) <= MOST_ERROR
        errors = [check.error(parts)]
        if demand.pairs:
            found, truth = (solver.quantities(check.values, x) for x in (parts, check.parts))
            errors += [check.error_across(found[..., x], truth[..., x]) for x in demand.pairs]
        if max(errors) > MOST_ERROR or (not keeps_shape and demand.whole >= demand.draws):
            return None
        return Route(solver, max(errors), (), screened, bundle, keeps_shape)

    def _given(self, bundle: BundleCore) -> Route | None:
        if self.check.solver.times.max() > bundle.end:
            fault = f"ends at time {bundle.end:g}"
        elif (screened := self._screened(through(self.check.solver, bundle))).covered < _GOOD_SHARE:
            fault = f"covers {screened.covered:.0%} of these inputs and times"
        elif route := self._verified(screened, bundle):
            return route
        elif screened.share < _LEAST_SHARE:
            fault = f"is off by {min(screened.own_error, 10):.1%} of a quantity's own scale"
        else:
            fault = "blurs a thin side of the cloud"
        self.notes.append(f"The bundle at hand {fault}, so it was set aside.")
        return None

    def routes(self, given: BundleCore | None, progress: Progress) -> Iterator[Route | None]:
        check, values, is_large = self.check, self.demand.values, self.demand.draws >= _MANY_DRAWS
        if given and (route := self._given(given)):
            yield route
        elif bundle := trained_bundle(check, values, self.rng, progress):
            yield self._verified(self._screened(through(check.solver, bundle)), bundle)
        if is_large and (network := trained_on_parts(check, values, self.rng, progress)):
            yield self._verified(self._screened(network), None)


def solver_route(
    solver: Propagator, demand: Demand, rtol: float | None, rng: np.random.Generator
) -> tuple[Route, SpotCheck]:
    """Return the solver at a tolerance that resolves the draws, or else at the given `rtol`."""
    values, weights = resampled(demand.values, demand.weights, _CHECKED, rng)
    check, found = tightened(
        lambda rtol: SpotCheck(replace(solver, rtol=rtol), values, weights),
        lambda rtol, deep: replace(solver, rtol=rtol, deep=deep).parts(values),
        rtol or solver.rtol,
        is_fixed=rtol is not None,
    )
    check.solver = replace(check.solver, deep=found.deep)
    return Route(check.solver, found.error, found.notes), check


def quickest_route(
    plain: Route,
    check: SpotCheck,
    demand: Demand,
    given: BundleCore | None,
    rng: np.random.Generator,
    progress: Progress,
) -> Route:
    """Try the given bundle or else a new one, and then a network for the quantities themselves.
    Return the route that leaves least to the solver."""
    if plain.error > MOST_ERROR or demand.draws == 1:
        return plain
    if jumps_with_inputs(plain.solver.spec.system):
        note = "The solution may jump as an input changes, so the solver answered."
        return replace(plain, notes=[*plain.notes, note])
    trials, best, share = _Trials(check, demand, rng), plain, 0.0
    for route in trials.routes(given, progress):
        if route and route.screened and route.screened.share > share:
            best, share = route, route.screened.share
        if share >= _GOOD_SHARE:
            break
    if best is plain:
        trials.notes.append("No network was accurate enough here, so the solver answered.")
    return replace(best, notes=[*plain.notes, *trials.notes])
