"""The checks that torch and Pyro make of arguments and values, as conditions in place of errors.

A check is a branch, which neither a tracer nor `torch.vmap` can follow. But a point that fails one
has no density, so the program may go on as if it had passed.
"""

import sys
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

# Modules of torch and Pyro whose every branch is a check, and Pyro's functions that only warn.
_CHECKING = (
    *(f"torch.distributions.{x}" for x in ("constraints", "geometric", "continuous_bernoulli")),
    "torch.distributions.distribution",
    "pyro.distributions.constraints",
)
_WARNING = ("warn_if_nan", "warn_if_inf", "torch_isnan", "torch_isinf")


class Checks(TorchFunctionMode):
    """A torch mode that passes every check, and gathers the `conditions` that must all be true."""

    def __init__(self) -> None:
        super().__init__()
        self.conditions: list[torch.Tensor] = []

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch._is_all_true:
            return self._passed(args[0])
        if func is torch.Tensor.__bool__:
            caller = sys._getframe(1)
            while caller.f_back and caller.f_code.co_name == "__torch_function__":
                caller = caller.f_back
            module = caller.f_globals.get("__name__")
            if module == "pyro.util" and caller.f_code.co_name in _WARNING:
                return False
            if module in _CHECKING:
                return self._passed(args[0])
        return func(*args, **(kwargs or {}))

    def _passed(self, condition: torch.Tensor) -> bool:
        self.conditions.append(condition)
        return True
