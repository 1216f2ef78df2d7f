"""The default residual loss of the pointwise form. It calls no solver."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayesbundle.bundle.core import initial_states
from bayesbundle.bundle.forms import Pointwise
from bayesbundle.bundle.network import Network
from bayesbundle.runtime.types import Array
from bayesbundle.training import residual
from bayesbundle.training.objective import roomy
from bayesbundle.training.pointwise_objective import BINS, change_and_rate
from bayesbundle.training.replay import Lot, ReplayObjective, follow

# Beyond this error, in units of each state's scale, the linearised equations are no guide at all.
_TRUSTED = 2.0
# More emphasis than this leaves too little of the network for the other times.
_MOST_EMPHASIS = 30
# A path has so many nodes for each radian or e-fold, to resolve the growth of errors.
_NODES_PER_TURN = 12
# The fewest and the most nodes of a path. More would leave a lot too few paths.
_NODE_COUNTS = (32, 288)
# A lot has at least so many paths, so that it does not all come from one place in the region.
_LEAST_PATHS = 4
# A lot has at least so many examples, however small a batch was asked for.
_LEAST_POINTS = 96
# This is added to the density of cells, whose mean is about one, so that no time goes without.
_LEAST_DENSITY = 0.3
# The reach is the share of the span in which errors are trusted. Paths end this factor past it, so
# that it can grow.
_AHEAD = 1.2
# The reach starts small, since an untrained network is right only near the start.
_FIRST_REACH = 0.1
# A reach of this much counts as the whole span, which a running mean never quite attains.
_WHOLE_REACH = 0.98
# The reach follows that of new lots over this share of the run.
_REACH_MEMORY = 0.01
# The least and the most weight that one new lot has in the reach.
_REACH_PACES = (0.15, 0.7)
# The newest lot's share in the other running means.
_SMOOTHING = 0.05
# `thrift` is the power by which times with large errors are weighed down. This is its value when
# every node is trusted.
_LEAST_THRIFT = 0.1
# It rises by this times the untrusted share of nodes, whose estimates are noisy.
_THRIFT_RISE = 8
# It rises no further, so that the times with large errors are still learned.
_MOST_THRIFT = 0.5


class PropagatedResidual(ReplayObjective):
    """The residual, weighed by the error it causes later: a Gauss-Newton step in function space.

    The paper's b(t) stands for that growth of error with one exponential. Here it comes from the
    equations, linearised along the network's own trajectories. Nothing counts from where that
    error is large, so the horizon grows by itself.
    """

    # A residual costs about three times as much as learning from it.
    steps_per_lot = 3

    def _add_state(self) -> None:
        super()._add_state()
        self.state |= {"roughness": np.ones(BINS), "reach": np.full(1, _FIRST_REACH)}
        self.state |= {"turns": np.ones(1), "done": np.zeros(1)}
        self._keep(roughness=(2, BINS), reach=(), turns=(), trust=())

    def _lot_size(self) -> int:
        return max(self.recipe.batch or (2048 if roomy(self.recipe) else 1536), _LEAST_POINTS)

    def _cells(self, rng: np.random.Generator, done: float) -> Array:
        """Return the edges (paths, cells + 1) of the collocation cells, as shares of the span. They
        are denser where residuals are large."""
        state, bins = self.state, np.linspace(0, 1, BINS + 1)
        nodes = int(np.clip(_NODES_PER_TURN * state["turns"][0], *_NODE_COUNTS))
        cells, paths = nodes // residual.STAGES, max(self.rows // nodes, _LEAST_PATHS)
        density = np.sqrt(state["roughness"] / state["roughness"].mean()) + _LEAST_DENSITY
        total = np.concatenate([[0], np.cumsum(density)])
        end = min(self._horizon(done) / self.span, _AHEAD * state["reach"][0] + 1e-3, 1)
        ranks = np.clip((np.arange(cells + 1) - rng.random((paths, 1))) / (cells - 1), 0, 1)
        return np.interp(ranks * np.interp(end, bins, total), total, bins)

    def _maker(self, rng: np.random.Generator, done: float) -> Callable[[], Lot]:
        copy = Network([1 * layer for layer in self.network.layers], self.network.activation)
        edges = self.task.system.start + self.span * self._cells(rng, done)
        return partial(self._corrected, copy, self.form, self.units, edges, rng, done)

    def _corrected(
        self,
        network: Network,
        form: Pointwise,
        units: Array,
        edges: Array,
        rng: np.random.Generator,
        done: float,
    ) -> Lot:
        """Make a lot whose targets are the network's own changes, less the errors that its
        residuals imply."""
        system, z = self.task.system, self.task.region.draw(rng, len(edges))
        t, widths = residual.nodes(edges)
        inputs, features = self.task.region.decode(z)[:, None], self._features(z[:, None], t)
        flat = change_and_rate(network, form, features, t.ravel())
        change, rates = (array.reshape(*t.shape, -1) for array in flat)
        x = initial_states(system, inputs) + change
        residuals, by_state, by_rate = residual.linearised(system, t, inputs, x, rates)
        equation = residual.ErrorEquation(by_state, by_rate, edges)
        errors, slopes = equation.solve(residuals)
        trust = _trust(np.abs(errors / units).max(2))
        # Where the Jacobian changes over the length of an error, that error spoils the estimates
        # of all later ones. It counts for that too, which matters less as errors shrink.
        bend = residual.linearised(system, t, inputs, x - errors, rates - slopes)[1] - by_state
        signs = np.where(trust[..., None] > 0, np.sign(errors) * trust[..., None] / units, 0)
        spoiled = np.abs(np.einsum("pki,pkij->pkj", equation.influence(signs), bend)) * units
        weights = self._time_weights(t - system.start, done) * np.sqrt(widths / widths.mean())
        targets = change - errors
        # A lot has a fixed size, which the paths fill only roughly.
        rows = ((np.arange(self.rows) + rng.random(self.rows)) * (t.size / self.rows)).astype(int)
        return {
            "features": features[rows],
            "t": t.ravel()[rows],
            "change": np.where(np.isfinite(targets), targets, 0).reshape(t.size, -1)[rows],
            "emphasis": np.fmin(1 + spoiled, _MOST_EMPHASIS).reshape(t.size, -1)[rows],
            "weight": (trust * weights).ravel()[rows],
            **self._statistics(t, widths, trust, residuals / units, by_state),
        }

    def _statistics(
        self, t: Array, widths: Array, trust: Array, residuals: Array, by_state: Array
    ) -> Lot:
        """Return what `_adapt` needs to know of a lot."""
        sizes = np.where(trust > 0, trust * np.abs(residuals).sum(2), 0)
        sizes /= sizes.sum() / (trust.sum() + 1e-30) + 1e-30
        bins = self._bins(t).ravel()
        # How many radians or e-folds a path goes through, by a measure that ignores units.
        speeds = np.sqrt(np.abs(by_state * by_state.mT).sum((-1, -2)))
        return {
            "roughness": np.stack([np.bincount(bins, w.ravel(), BINS) for w in (trust, sizes)]),
            "reach": (trust * widths).sum(1).max() / self.span,
            "turns": np.where(trust > 0, speeds * widths * trust, 0).sum(1).mean(),
            "trust": trust.mean(),
        }

    def _adapt(self, slot: int, done: float) -> None:
        state = self.state
        counts, totals = state["lots.roughness"][slot]
        follow(state["roughness"], counts, totals, _SMOOTHING)
        state["turns"] += _SMOOTHING * (state["lots.turns"][slot] - state["turns"])
        # A run of few steps must grow its horizon in fewer.
        pace = np.clip((done - state["done"][0]) / _REACH_MEMORY, *_REACH_PACES)
        state["reach"] += pace * (state["lots.reach"][slot] - state["reach"])
        state["done"][0] = done
        # While errors are large somewhere, their estimates are noisy and would drown the rest.
        thrift = _LEAST_THRIFT + _THRIFT_RISE * (1 - state["lots.trust"][slot])
        growing = state["reach"][0] < _WHOLE_REACH
        state["thrift"][0] = _MOST_THRIFT if growing else min(thrift, _MOST_THRIFT)


def _trust(sizes: Array) -> Array:
    """Return a weight of at most one for each node, from the errors' sizes (paths, nodes). It falls
    with the largest error before the node, so the first node always counts."""
    worst = np.maximum.accumulate(np.where(sizes < np.inf, sizes, np.inf), 1)
    before = np.concatenate([np.zeros((len(sizes), 1)), worst[:, :-1]], 1)
    return np.exp(-((before / _TRUSTED) ** 2)) * np.isfinite(worst)
