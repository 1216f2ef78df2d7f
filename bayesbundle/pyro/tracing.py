"""Running torch code once, and recording what it does to its inputs.

Beside each storage that depends on them, the tracer keeps an array of slots. So views and changes
in place need no rules of their own. `make_fx` would give a graph to lower in the same way, but
takes longer to import than a small fit does.
"""

import os
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from bayesbundle.bundle.flow import Flow
from bayesbundle.bundle.flow_tensors import run_flow
from bayesbundle.expressions.graph import apply
from bayesbundle.expressions.parse import is_true
from bayesbundle.expressions.tensors import through_scipy
from bayesbundle.expressions.torch_formulas import OF_TRUTHS, truncated, without_negative_zero
from bayesbundle.expressions.untraced import FROM_LISTS, LEAVING_TORCH
from bayesbundle.likelihood.tape.recording import Recording, Untraceable
from bayesbundle.pyro.checks import Checks
from bayesbundle.pyro.dtypes import INTEGERS, is_as_in_doubles, is_convertible
from bayesbundle.pyro.lowering import LOWERED, MOVES, elementwise
from bayesbundle.runtime.types import Array

_LIBRARIES = tuple(
    f"{x.parent}{os.sep}"
    for x in (Path(torch.__file__), Path(pyro.__file__), Path(__file__).parent)
)
# These read their indices' memory with no operation that the tracer would see.
_SPLITS = (torch.tensor_split, torch.Tensor.tensor_split)
# These read only the shape and type of their tensor.
_FROM_SHAPE = (
    *("empty_like", "zeros_like", "ones_like", "full_like"),
    *("new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"),
)
_ALONG_AXES = ("all", "any", "max", "min", "amax", "amin", "prod")
_CASTS = ("_to_copy", "copy")
# A rule raises these for an overload or option that it lacks, or for the user's own error.
_NO_RULE = (TypeError, ValueError, LookupError, ArithmeticError, RuntimeError)
# The common reasons why code cannot be traced, and what to do about each.
_BRANCH = "takes a Python number or a branch from a sampled value"
_LEFT_TORCH = "takes a sampled value out of torch"
_INDEX = "indexes by a sampled value"
_RANDOM = "draws random numbers"
_REINTERPRETS = "reads a tensor's memory as another type"
_RESIZES = "resizes a tensor in place"
_REMEDIES = {
    _RANDOM: "Draw them with pyro.sample, or once before the fit",
    _REINTERPRETS: "Use real numbers, and convert with `to`",
    _RESIZES: "Make a new tensor",
    _BRANCH: "Keep it a tensor, and choose with torch.where",
    _LEFT_TORCH: "Use torch's own functions on it, and torch.stack for a list",
    _INDEX: "Use torch.where, or weights",
}


def _untraceable(what: str, remedy: str = "") -> Untraceable:
    """Return the exception, naming the line of the user's code that is running."""
    own = [x for x in traceback.extract_stack() if not x.filename.startswith(_LIBRARIES)]
    where = f"line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else "it"
    return Untraceable(f"{where} {what}", remedy or _REMEDIES[what])


def _tensors(x: Any) -> list[torch.Tensor]:
    if isinstance(x, list | tuple):
        return [tensor for part in x for tensor in _tensors(part)]
    return [x] if isinstance(x, torch.Tensor) else []


def _written(func: Any, args: Any, kwargs: Mapping[str, Any]) -> list[torch.Tensor]:
    """Return the tensors that an operation changes in place, whether or not it returns them."""
    own = func._schema.arguments
    given = dict(zip((x.name for x in own), args, strict=False)) | dict(kwargs)
    return _tensors([given.get(x.name) for x in own if x.alias_info and x.alias_info.is_write])


def _accumulates(name: str, args: Any) -> bool:
    return name in ("index_add", "scatter_add") or (name == "index_put" and any(args[3:]))


def _operands(name: str, args: Any, options: Mapping[str, Any]) -> list[Any]:
    """Return the arguments that hold an operation's numbers, as opposed to axes and indices."""
    if name in MOVES or name == "masked_fill":
        return [x for i, x in enumerate(args) if i in MOVES.get(name, (0, 2))]
    return _tensors(args) if name in _ALONG_AXES else [*args, *options.values()]


def _lack(name: str, given: Any, result: torch.Tensor) -> Untraceable:
    """Return the reason why an operation has no machine code."""
    kinds = [x.dtype for x in (result, *_tensors(given))]
    if odd := [x for x in kinds if not is_convertible(torch.float64, x)]:
        return _untraceable(f"computes in {odd[0]}", "Use float64")
    if name in MOVES and any(not x.is_floating_point for x in kinds[1:]):
        return _untraceable(_INDEX)
    return _untraceable(f"uses torch's {name}", "Write that with other functions")


class _Tracked(NamedTuple):
    """A storage, which is held so that its address stays its own, with its elements' slots."""

    storage: Any
    kind: torch.dtype
    slots: Array


class _Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.recording = Recording()
        self._storages: dict[int, _Tracked] = {}
        # This is why tracing stopped. It is kept, since the program may catch the exception.
        self.stopped: Untraceable | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Return False, or torch would import its compiler, which takes seconds."""
        return False

    def stop(self, reason: Untraceable) -> Untraceable:
        self.stopped = self.stopped or reason
        return reason

    def _tracked(self, x: torch.Tensor) -> _Tracked | None:
        return self._storages.get(x.untyped_storage().data_ptr()) if x.numel() else None

    def _view(self, x: torch.Tensor, known: _Tracked) -> Array | None:
        """Return a view of x's slots, or None if x reads their memory as other numbers."""
        if x.dtype != known.kind or x.is_neg():
            return None
        strides = [stride * known.slots.itemsize for stride in x.stride()]
        return np.lib.stride_tricks.as_strided(known.slots[x.storage_offset() :], x.shape, strides)

    def varies(self, x: Any) -> bool:
        views = (self._view(own, known) for own in _tensors(x) if (known := self._tracked(own)))
        return any(view is None or not self.recording.fixed[view].all() for view in views)

    def _unknown(self, reason: Untraceable, x: torch.Tensor) -> Array:
        return self.recording.unknown(reason, x.numel()).reshape(x.shape)

    def _constants(self, x: torch.Tensor) -> Array:
        if x.is_complex():
            return self._unknown(_lack("", [], x), x)
        return self.recording.constants(x.detach().resolve_neg().double().numpy())

    def slots(self, x: Any) -> Any:
        if isinstance(x, list | tuple) and _tensors(x):
            return [self.slots(part) for part in x]
        if not isinstance(x, torch.Tensor):
            return x
        if not (known := self._tracked(x)):
            return self._constants(x)
        view = self._view(x, known)
        return self._unknown(_untraceable(_REINTERPRETS), x) if view is None else view.copy()

    def assign(self, x: torch.Tensor, slots: Array) -> None:
        if not x.numel():
            return
        if not (known := self._tracked(x)):
            storage = x.untyped_storage()
            whole = x.new_empty(0).set_(storage)
            filled = whole.numel() == x.numel()
            kept = np.zeros(len(whole), int) if filled else self.slots(whole)
            known = self._storages[storage.data_ptr()] = _Tracked(storage, x.dtype, kept)
        view, slots = self._view(x, known), np.asarray(slots)
        if view is None:
            known.slots[:] = self.recording.unknown(_untraceable(_REINTERPRETS), len(known.slots))
        else:
            view[...] = slots.reshape(x.shape) if slots.size == x.numel() else slots

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Another library's operation may share a name with one of torch's.
        name = func.overloadpacket.__name__ if func.namespace == "aten" else func.name()
        kwargs = kwargs or {}
        given = [*args, *kwargs.values()]
        if name == "_linalg_check_errors":
            return self.recording.require(self.recording.map(lambda x: x <= 0, self.slots(args[0])))
        is_random = torch.Tag.nondeterministic_seeded in func.tags
        if not is_random and (
            func.is_view
            or name in (*_FROM_SHAPE, "_unsafe_view")
            or not any(map(self._tracked, _tensors(given)))
        ):
            return func(*args, **kwargs)
        written, varies = _written(func, args, kwargs), is_random or self.varies(given)
        if varies and torch.Tag.data_dependent_output in func.tags:
            raise self.stop(_untraceable(_BRANCH))
        before = [(x, known) for x in written if (known := self._tracked(x))]
        is_view, name = torch.Tag.inplace_view in func.tags, name.removesuffix("_")
        options = {key: x for key, x in kwargs.items() if key != "out"}
        # The slots are read before the operation, which may change its arguments.
        results = self._results(func, name, args, options) if varies and not is_view else ()
        real = func(*args, **kwargs)
        # A storage that grows moves to another address.
        if any(
            known.storage.nbytes() != known.slots.size * known.kind.itemsize for _, known in before
        ):
            raise self.stop(_untraceable(_RESIZES))
        if is_view:
            return real
        outputs = _tensors(real)
        outputs += [x for x in written if not any(x is other for other in outputs)]
        if not varies:
            for x in written:
                self.assign(x, self._constants(x))
            return real
        if not outputs:
            raise self.stop(_untraceable(_BRANCH))
        if results and not self._keeps_types(name, args, options, outputs[0].dtype):
            results = ()
        for x, slots in zip(outputs, (*results, *[None] * len(outputs)), strict=False):
            if slots is None:
                slots = self._lacking(func, name, given, x)
            elif x.dtype in INTEGERS and name not in MOVES:
                slots = self.recording.map(without_negative_zero, slots)
            self.assign(x, slots)
        return real

    def _lacking(self, func: Any, name: str, given: Any, x: torch.Tensor) -> Array:
        """Return the slots of a result that no step computes."""
        if torch.Tag.nondeterministic_seeded in func.tags:
            # A check of simulated data says nothing of the point, and would cost the density its
            # tape. Where the density itself uses these numbers, it has none anyway.
            self.recording.waive(slots := self._unknown(_untraceable(_RANDOM), x))
            return slots
        reason = _lack(name, given, x)
        by_place = name == "index" and all(
            i.dtype not in (torch.bool, torch.uint8) or not self.varies(i)
            for i in _tensors(given[1])
        )
        # Even the shape of the result depends on the point, and Python may look at that.
        if torch.Tag.dynamic_output_shape in func.tags and not by_place:
            raise self.stop(reason)
        return self._unknown(reason, x)

    def _keeps_types(
        self, name: str, args: Any, options: Mapping[str, Any], kind: torch.dtype
    ) -> bool:
        if name in _CASTS:
            return is_convertible(args[name == "copy"].dtype, kind)
        operands = _operands(name, args, options)
        return is_as_in_doubles("index_add" if _accumulates(name, args) else name, operands, kind)

    def _results(self, func: Any, name: str, args: Any, options: Any) -> tuple[Array | None, ...]:
        """Return the slots of an operation's first results, as far as a rule gives them."""
        try:
            results = self._lowered(func, name, args, options)
        except _NO_RULE:
            return ()
        return results if isinstance(results, tuple) else () if results is None else (results,)

    def _lowered(self, func: Any, name: str, args: Any, options: Mapping[str, Any]) -> Any:
        r = self.recording
        if name in _CASTS:
            kind = args[0].dtype if name == "copy" else options.get("dtype")
            return self._converted(args[name == "copy"], kind)
        if _accumulates(name, args):
            return self._added_at(name, args, **options)
        if name in MOVES:
            return None if "reduce" in options else self._moved(func, MOVES[name], args, options)
        if name == "nan_to_num":
            largest, own = torch.finfo(args[0].dtype).max, (*args[1:], None, None, None)
            pairs = zip(own, (0.0, largest, -largest), strict=False)
            args = (args[0], *(default if x is None else x for x, default in pairs))
        if name in OF_TRUTHS and torch.result_type(args[0], args[-1]) == torch.bool:
            return elementwise(OF_TRUTHS[name], r, *map(self.slots, args), **options)
        if name not in LOWERED:
            return None
        options = {key: x for key, x in options.items() if key != "dtype"}
        return LOWERED[name](r, *map(self.slots, args), **options)

    def _converted(self, x: torch.Tensor, kind: Any) -> Array:
        if kind in (None, x.dtype) or kind.is_floating_point or x.dtype == torch.bool:
            return self.slots(x)
        return self.recording.map(is_true if kind == torch.bool else truncated, self.slots(x))

    def _moved(self, func: Any, places: tuple[int, ...], args: Any, options: Any) -> Array | None:
        def numbered(x: Any) -> Any:
            if isinstance(x, list | tuple):
                return [numbered(part) for part in x]
            if isinstance(x, torch.Tensor):
                return torch.tensor(self.slots(x), dtype=torch.float64)
            return float(self.recording.constants(x))

        if self.varies([x for i, x in enumerate(args) if i not in places]):
            return None
        moved = func(*(numbered(x) if i in places else x for i, x in enumerate(args)), **options)
        return moved.numpy().astype(int)

    def _added_at(self, name: str, args: Any, alpha: float = 1) -> Array | None:
        r, start = self.recording, self.slots(args[0])
        places = torch.arange(start.size).reshape(start.shape)
        index, terms = args[1:3] if name == "index_put" else args[2:4]
        if self.varies(index):
            return None
        if name == "index_put":
            owners = torch.ops.aten.index(places, index)
        elif name == "index_add":
            owners = places.index_select(*args[1:3])
        else:
            owners, terms = places.gather(*args[1:3]), terms[tuple(map(slice, index.shape))]
        added = np.broadcast_to(r.multiply(self.slots(terms), r.constants(alpha)), owners.shape)
        return r.sum_by(np.append(start, added), np.append(places, owners), start.size)


class _Calls(Checks):
    """A torch mode for what never reaches the tracer: our own operations, and ways out of torch."""

    def __init__(self, tracer: _Tracer) -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tracer = self._tracer
        if func is run_flow or func is through_scipy:
            with _disable_current_modes():
                return self._own(func, *args)
        given = [*args, *(kwargs or {}).values()]
        listed = func in FROM_LISTS and [x for x in given if isinstance(x, list | tuple)]
        if tracer.varies(given if func in LEAVING_TORCH else listed):
            raise tracer.stop(_untraceable(_LEFT_TORCH))
        if func in _SPLITS and tracer.varies([x for x in _tensors(given) if x.dtype in INTEGERS]):
            raise tracer.stop(_untraceable(_INDEX))
        return super().__torch_function__(func, types, args, kwargs)

    def _own(self, func: Any, what: Flow | str, *args: torch.Tensor) -> torch.Tensor:
        tracer, real = self._tracer, func(what, *args).clone()
        slots = map(tracer.slots, args)
        if isinstance(what, Flow):
            tracer.assign(real, tracer.recording.flow(what, *slots))
        else:
            tracer.assign(real, tracer.recording.map(lambda *x: apply(what, *x), *slots))
        return real


def trace(
    function: Callable[[torch.Tensor], Mapping[str, torch.Tensor]], example: Array
) -> tuple[Recording, Array, dict[str, Array]]:
    """Return the recording, and the slots of the flat input and of each result. Raise Untraceable
    if the function's path through its code depends on the input."""
    tracer, x = _Tracer(), torch.tensor(example)
    tracer.assign(x, inputs := tracer.recording.new_slots(len(example)))
    with torch.no_grad(), _Calls(tracer) as calls, tracer:
        results = function(x)
    if tracer.stopped:
        raise tracer.stopped
    for condition in calls.conditions:
        tracer.recording.require(tracer.slots(condition))
    return tracer.recording, inputs, {key: tracer.slots(value) for key, value in results.items()}
