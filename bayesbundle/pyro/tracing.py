"""Running torch code once, and recording what it does to its inputs.

Beside each storage that depends on them, the tracer keeps an array of slots. So views and changes
in place need no rules of their own. `make_fx` would give a graph to lower in the same way, but
takes longer to import than a small fit does.
"""

import os
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from bayesbundle.bundle.flow import Flow
from bayesbundle.bundle.flow_tensors import run_flow
from bayesbundle.expressions.graph import apply
from bayesbundle.expressions.tensors import through_scipy
from bayesbundle.likelihood.tape.recording import Recording, Untraceable, is_true
from bayesbundle.pyro.checks import Checks
from bayesbundle.pyro.formulas import OF_TRUTHS, truncated
from bayesbundle.pyro.lowering import LOWERED, MOVES, elementwise
from bayesbundle.runtime.types import Array

_LIBRARIES = tuple(
    f"{x.parent}{os.sep}"
    for x in (Path(torch.__file__), Path(pyro.__file__), Path(__file__).parent)
)
_LEAVING_TORCH = (torch.Tensor.numpy, torch.Tensor.tolist, torch.Tensor.__array__)
_FROM_LISTS = (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor)
# The common reasons why code cannot be traced, and what to do about each.
_BRANCH = "takes a Python number or a branch from a sampled value"
_LEFT_TORCH = "takes a sampled value out of torch"
_INDEX = "indexes by a sampled value"
_REMEDIES = {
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


class _Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.recording = Recording()
        # By a storage's address: the storage, which keeps the address its own, and its slots.
        self._storages: dict[int, tuple[Any, Array]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Return False, or torch would import its compiler, which takes seconds."""
        return False

    def _view(self, x: torch.Tensor) -> Array | None:
        known = self._storages.get(x.untyped_storage().data_ptr()) if x.numel() else None
        if known is None:
            return None
        strides = [stride * known[1].itemsize for stride in x.stride()]
        return np.lib.stride_tricks.as_strided(known[1][x.storage_offset() :], x.shape, strides)

    def varies(self, x: Any) -> bool:
        views = (self._view(tensor) for tensor in _tensors(x))
        return any(view is not None and not self.recording.fixed[view].all() for view in views)

    def slots(self, x: Any) -> Any:
        if isinstance(x, list | tuple) and _tensors(x):
            return [self.slots(part) for part in x]
        if not isinstance(x, torch.Tensor):
            return x
        if (view := self._view(x)) is None:
            return self.recording.constants(x.detach().double().numpy())
        return view.copy()

    def assign(self, x: torch.Tensor, slots: Array) -> None:
        if not x.numel():
            return
        if self._view(x) is None:
            storage = x.untyped_storage()
            whole = x.new_empty(0).set_(storage)
            filled = whole.numel() == x.numel()
            kept = np.zeros(len(whole), int) if filled else self.slots(whole)
            self._storages[storage.data_ptr()] = storage, kept
        view, slots = self._view(x), np.asarray(slots)
        assert view is not None
        view[...] = slots.reshape(x.shape) if slots.size == x.numel() else slots

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        given = [*args, *kwargs.values()]
        if name == "_linalg_check_errors":
            return self.recording.require(self.recording.map(lambda x: x <= 0, self.slots(args[0])))
        if (
            func.is_view
            or torch.Tag.inplace_view in func.tags
            or name.endswith(("_like", "_unsafe_view"))
            or name.startswith("new_")
            or all(self._view(x) is None for x in _tensors(given))
        ):
            return func(*args, **kwargs)
        if torch.Tag.data_dependent_output in func.tags:
            if self.varies(given):
                raise _untraceable(_BRANCH)
            return func(*args, **kwargs)
        # The slots are read before the operation, which may change its first argument.
        options = {key: x for key, x in kwargs.items() if key != "out"}
        try:
            results = self._lowered(func, name.removesuffix("_"), args, options)
        except (TypeError, ValueError, IndexError):
            # This is an overload that has no rule, or the user's own error, which torch will word.
            results = None
        real = func(*args, **kwargs)
        outputs, results = _tensors(real), results if isinstance(results, tuple) else (results,)
        for x, slots in zip(outputs, (*results, *[None] * len(outputs)), strict=False):
            self.assign(x, self._unknown(func, name, given, x) if slots is None else slots)
        return real

    def _unknown(self, func: Any, name: str, given: Any, x: torch.Tensor) -> Array:
        if not self.varies(given) and not func._schema.is_mutable:
            return self.recording.constants(x.double().numpy())
        if name.removesuffix("_") in MOVES:
            reason = _untraceable(_INDEX)
        else:
            reason = _untraceable(f"uses torch's {name}", "Write that with other functions")
        by_place = name == "index" and all(i.dtype != torch.bool for i in _tensors(given[1]))
        # Even the shape of the result depends on the point, and Python may look at that.
        if torch.Tag.dynamic_output_shape in func.tags and not by_place:
            raise reason
        return self.recording.unknown(reason, x.numel())

    def _lowered(self, func: Any, name: str, args: Any, options: Mapping[str, Any]) -> Any:
        r, first = self.recording, next(iter(_tensors(args)), None)
        if name in ("_to_copy", "copy"):
            kind = first.dtype if name == "copy" and first is not None else options.get("dtype")
            return self._converted(args[name == "copy"], kind)
        if name in ("index_add", "scatter_add") or (name == "index_put" and any(args[3:])):
            return self._added_at(name, args, **options)
        if name in MOVES:
            return None if "reduce" in options else self._moved(func, MOVES[name], args, options)
        of_truths = all(x.dtype == torch.bool for x in _tensors(args))
        if name in OF_TRUTHS and of_truths:
            return elementwise(OF_TRUTHS[name], r, *map(self.slots, args))
        if name not in LOWERED or (name in ("all", "any") and not of_truths):
            return None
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
        listed = func in _FROM_LISTS and [x for x in args if isinstance(x, list | tuple)]
        if tracer.varies(args[0] if func in _LEAVING_TORCH else listed):
            raise _untraceable(_LEFT_TORCH)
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
    for condition in calls.conditions:
        tracer.recording.require(tracer.slots(condition))
    return tracer.recording, inputs, {key: tracer.slots(value) for key, value in results.items()}
