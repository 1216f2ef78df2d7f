"""`log_likelihood`: the data's log likelihood at given values, by the solver."""

import functools
import os
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from bayesbundle.dataset.binding import bind
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.likelihood.density import solver_context, solver_for
from bayesbundle.likelihood.density_kernel import DensityContext, log_likelihoods
from bayesbundle.likelihood.noise.estimates import ParticleLikelihood
from bayesbundle.likelihood.noise.filtered import filtered, is_approximate
from bayesbundle.likelihood.routines import value_names
from bayesbundle.likelihood.target import context_for
from bayesbundle.model.model import Model, spec_of
from bayesbundle.model.spec import ModelSpec
from bayesbundle.model.values import Given
from bayesbundle.ode.failures import describe
from bayesbundle.runtime.errors import InputError, InputWarning
from bayesbundle.runtime.files import read_bytes
from bayesbundle.runtime.threads import core_count, in_chunks
from bayesbundle.runtime.types import Array, Arrays, PathLike

# Rounding keeps the solver from holding a tighter tolerance than this.
_TIGHTEST = 1e-12
# The solver's estimates of its own error are unreliable at a looser tolerance than this.
_LOOSEST = 1e-2
# A thread takes points in chunks that cost about this much, to outweigh handing them over.
_CHUNK_COST = 2e7
# A chunk holds at most so many numbers, to bound memory.
_CHUNK_NUMBERS = 1_000_000
# Where it takes particles, this many filters of this variance each give an sd of about 0.02 nats.
_FILTERS, _FILTER_VARIANCE = 25, 0.01


@dataclass(frozen=True)
class _Source:
    """A model or a table as the key of a cache. Two are equal if their content is."""

    content: Hashable
    thing: Any = field(compare=False)

    @classmethod
    def of(cls, thing: Any) -> "_Source":
        if isinstance(thing, str | os.PathLike) and os.path.isfile(thing):
            return cls((os.fspath(thing), read_bytes(thing)), thing)
        if thing is None:
            return cls(None, None)
        if isinstance(thing, Model):
            return cls(spec_of(thing), thing)
        try:
            columns = [(key, np.asarray(column)) for key, column in thing.items()]
            for key in filter(None, getattr(getattr(thing, "index", None), "names", ())):
                columns.append((key, np.asarray(thing.index.get_level_values(key))))
        except (AttributeError, ValueError):
            return cls(object(), thing)
        cells = (x.tobytes() if x.dtype != object else repr(x.tolist()) for _, x in columns)
        return cls((*((key, x.dtype) for key, x in columns), *cells), thing)


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """A data set and a tolerance, for which `context_for` keeps each thread's work space."""

    dataset: Dataset
    rtol: float

    def context(self) -> DensityContext:
        return solver_context(self.dataset, solver_for(self.dataset.spec, self.rtol))


# Reading and compiling take as long as hundreds of solves, and callers loop.
@functools.lru_cache(maxsize=8)
def _spec(model: _Source) -> ModelSpec:
    return spec_of(model.thing)


@functools.lru_cache(maxsize=8)
def _likelihood(spec: ModelSpec, data: _Source, rtol: float) -> _Likelihood:
    return _Likelihood(filtered(bind(spec, data.thing, to_fit=False)), rtol)


def _by_particles(dataset: Dataset, known: Arrays, shape: tuple[int, ...]) -> Array:
    """Return the mean of several particle filters' estimates at each point, on the log scale."""
    values = {k: np.broadcast_to(x, (_FILTERS, *shape, x.shape[-1])) for k, x in known.items()}
    values["each filter"] = np.zeros((_FILTERS, *shape, 1))
    likelihood = ParticleLikelihood(dataset, values, _FILTER_VARIANCE)
    if likelihood.unresolved:
        message = "The process noise needs shorter steps than there can be, so this is inexact."
        warnings.warn(message, InputWarning, stacklevel=3)
    found = likelihood(values, np.random.default_rng(0)).reshape(_FILTERS, *shape)
    return special.logsumexp(found, 0) - np.log(_FILTERS)


def log_likelihood(
    model: Model | PathLike, data: Any = None, *, values: Any = None, rtol: float = 1e-8
) -> float | Array:
    """Return the normalised log likelihood of the data, computed with the solver.

    Args:
        model: A `Model` or its file's path.
        data: As for `fit`.
        values: Numbers or arrays, by name. Those left out take the model's nominal value, else the
            prior's median.
        rtol: The solver's relative tolerance.

    Returns:
        A float, or an array if some of `values` are arrays. Where the equations cannot be solved it
        is -inf, with a warning that says why. With `[noise]` the hidden path is integrated out:
        exactly if the model is linear and its observations normal, and otherwise by particles, to
        about 0.02 nats.
    """
    if not (isinstance(rtol, float) and _TIGHTEST <= rtol <= _LOOSEST):
        raise InputError(f"rtol is {rtol!r}. Give a number from {_TIGHTEST:g} to {_LOOSEST:g}.")
    spec = _spec(source := _Source.of(model))
    if not isinstance(model, Model) and spec.has_changed():
        _spec.cache_clear()
        spec = _spec(source)
    given = Given(spec, values)
    likelihood = _likelihood(given.spec, _Source.of(data), rtol)
    dataset, out = likelihood.dataset, np.zeros(given.shape).ravel()
    names, labels = value_names(dataset.spec), [group.label for group in dataset.groups]
    known = given.filled(dataset.spec, labels, dataset.covariates)
    if dataset.unfiltered and is_approximate(dataset):
        found = _by_particles(dataset.unfiltered, known, given.shape)
        return found if given.shape else float(found)
    widths = {key: known[key].shape[-1] for key in names}
    flat = [np.broadcast_to(known[k], (*given.shape, w)).reshape(-1, w) for k, w in widths.items()]

    def evaluate(part: slice) -> DensityContext:
        context, rows = context_for(likelihood), np.empty((len(out[part]), len(labels), len(names)))
        for i, column in enumerate(flat):
            rows[..., i] = column[part]
        context.work.cost = 0.0
        log_likelihoods(context, len(rows), rows, out[part])
        return context

    # The first point shows what one costs, and so how to share the others among threads.
    cost = evaluate(slice(0, 1)).work.cost
    size = min(_CHUNK_COST / (cost + 1), _CHUNK_NUMBERS / (len(labels) * len(names) + 1))
    if len(out) > 1:
        size = min(size, np.ceil((len(out) - 1) / core_count())) if len(out) > size else size
        in_chunks(lambda x: evaluate(slice(x.start + 1, x.stop + 1)), len(out) - 1, int(size) or 1)
    if len(failed := np.flatnonzero(np.isnan(out))):
        work = evaluate(slice(failed[0], failed[0] + 1)).work
        if work.status:
            cause, remedy = describe(dataset.spec.system, work.status, work.culprit, work.t)
            message = f"The log likelihood is -inf where the solver fails: {cause}. {remedy}."
            warnings.warn(message, InputWarning, stacklevel=2)
        out[failed] = -np.inf
    return out.reshape(given.shape) if given.shape else float(out[0])
