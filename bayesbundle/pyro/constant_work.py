"""Doing a program's work on large constant matrices once, and not at each of its runs.

A multivariate normal checks and factorises its covariance every time that it is made.
"""

import collections
from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _get_current_dispatch_mode
from torch.utils._pytree import tree_map

_DEAR = {
    *(torch.linalg.cholesky, torch.linalg.cholesky_ex, torch.linalg.inv, torch.linalg.inv_ex),
    *(torch.linalg.slogdet, torch.linalg.eigh, torch.inverse, torch.logdet, torch.isclose),
    *(torch.Tensor.inverse, torch.Tensor.logdet),
}
# A matrix with fewer numbers is quicker to work on than to look up.
_LARGE = 40_000
# So many results are kept.
_KEPT = 6


def _is_constant(x: Any) -> bool:
    return type(x) is torch.Tensor and not x.requires_grad and x.numel() >= _LARGE


def _is_same(a: torch.Tensor, b: torch.Tensor) -> bool:
    return (a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b)


class _Remembering(TorchFunctionMode):
    """Matrices are compared by their numbers, since a program may change or remake them."""

    def __init__(self) -> None:
        super().__init__()
        self.kept = collections.deque[Any](maxlen=_KEPT)

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in _DEAR or not args or not all(map(_is_constant, args)) or "out" in kwargs:
            return func(*args, **kwargs)
        # Under a tracer or a transform, a matrix may stand for more than its numbers.
        is_watched = _get_current_dispatch_mode() or torch._C._are_functorch_transforms_active()
        if is_watched or any(map(torch.is_tensor, kwargs.values())):
            return func(*args, **kwargs)
        for call, given, result in list(self.kept):
            if call == (func, kwargs, len(args)) and all(map(_is_same, args, given)):
                return tree_map(torch.clone, result)
        result = func(*args, **kwargs)
        self.kept.append(((func, kwargs, len(args)), [x.clone() for x in args], result))
        return tree_map(torch.clone, result)


def with_constant_work_kept(model: Callable[[], Any]) -> Callable[[], Any]:
    """Watching slows every operation, so it ends if the first run has no such work."""
    mode, is_wanted = _Remembering(), True

    def run() -> Any:
        nonlocal is_wanted
        if not is_wanted:
            return model()
        with mode:
            result = model()
        is_wanted = bool(mode.kept)
        return result

    return run
