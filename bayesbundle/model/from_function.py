"""The equations of a model whose rates are a torch function or module."""

import copy
import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from bayesbundle.expressions.arrays import by_name, evaluate_stacked
from bayesbundle.expressions.from_torch import graphs_of
from bayesbundle.expressions.graph import Expr, names_in
from bayesbundle.expressions.names import is_name
from bayesbundle.expressions.text import Writer
from bayesbundle.model.asked import names_written_in
from bayesbundle.runtime.errors import InputError

Flat = Callable[[torch.Tensor], torch.Tensor]

# The graphs are held to the function at so many random points, whose entries span these decades.
_POINTS, _DECADES = 24, (-3, 3)
# There they must agree to this share, which allows for steps in float32.
_AGREEMENT = 1e-4
_USE_TORCH = "Use only torch's functions on them: torch.where for a choice, torch.stack for a list."


def _named(tables: Mapping[str, Any]) -> list[str]:
    """Return the names that the other tables give a value."""
    kinds = ("priors", "constants", "ranges", "definitions", "inputs", "curves")
    own = [*(tables.get(key) for key in kinds), (tables.get("groups") or {}).get("priors")]
    return list(dict.fromkeys(str(key) for table in own for key in table or ()))


def _arguments(f: Any, named: Sequence[str]) -> list[str]:
    """Return the parameters to pass by name. One with a default keeps it, unless it is `named`."""
    every = inspect.signature(
        f.forward if isinstance(f, torch.nn.Module) else f
    ).parameters.values()
    rest = [x for x in list(every)[2:] if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    keys = [x.name for x in rest if x.default is x.empty or x.name in named]
    takes_any = any(x.kind is x.VAR_KEYWORD for x in every)
    return list(dict.fromkeys([*keys, *(named if takes_any else ())]))


def _flat(f: Any, n: int, named: Sequence[str], dtype: torch.dtype) -> tuple[Flat, list[str]]:
    """Return f as a function of one tensor, which holds the time, the n states and the parameters,
    and the names of those. A module's own numbers are parameters too, if they are `named`."""
    owner = getattr(f, "__self__", f)
    own = {key: getattr(owner, key) for key in named if hasattr(owner, key)}
    arguments = _arguments(f, [key for key in named if key not in own])
    own = {key: np.shape(x) for key, x in own.items() if key not in arguments}
    for key in (key for key, shape in own.items() if np.prod(shape) != 1):
        raise InputError(f"the module's {key} has several numbers. Give each its own name.")
    if own or isinstance(owner, torch.nn.Module):
        f = copy.deepcopy(f)
        owner = getattr(f, "__self__", f)
    if isinstance(owner, torch.nn.Module):
        owner.to("cpu", dtype).eval().requires_grad_(False)

    def rates(x: torch.Tensor) -> torch.Tensor:
        values = dict(zip([*arguments, *own], x[1 + n :].unbind(), strict=True))
        for key, shape in own.items():
            vars(owner)[key] = values.pop(key).reshape(shape)
        found = f(x[0], x[1 : 1 + n].clone(), **values)
        parts = found if isinstance(found, list | tuple) else [found]
        return torch.cat([torch.as_tensor(part, dtype=dtype).reshape(-1) for part in parts])

    return rates, [*arguments, *own]


def _check_alike(rates: Flat, graphs: Sequence[Expr], names: Sequence[str], dtype: Any) -> None:
    """A trace would take a value that left torch for a constant, so the two are compared."""
    rng = np.random.default_rng(0)
    for i in range(_POINTS):
        sizes = 10 ** rng.uniform(*_DECADES, len(names)) if i % 3 else rng.uniform(0, 2, len(names))
        point = torch.tensor(sizes * rng.choice([-1, 1], len(names)) ** (i % 2), dtype=dtype)
        with torch.no_grad():
            theirs = rates(point).double().numpy()
        ours = evaluate_stacked(graphs, by_name(names, point.double().numpy()))
        both = np.isfinite(theirs) & np.isfinite(ours)
        allowed = _AGREEMENT * max(np.abs(theirs[both]).max(initial=0), 1)
        if np.any(np.abs(theirs[both] - ours[both]) > allowed):
            raise InputError(
                "the rates depend on something that a trace does not see, such as random numbers, "
                f"or a state or parameter that leaves torch. {_USE_TORCH}"
            )


def _traced(f: Any, first: list[str], named: Sequence[str]) -> list[Expr]:
    # A function may hold matrices of either precision, which torch does not mix.
    failures = []
    for dtype in (torch.float64, torch.float32):
        try:
            rates, keys = _flat(f, len(first) - 1, named, dtype)
            example = torch.linspace(0.3, 0.9, len(first) + len(keys), dtype=dtype)
            with torch.no_grad():
                count = len(rates(example))
        except InputError:
            raise
        except Exception as error:
            failures.append(error)
            continue
        if clash := [key for key in keys if key in first]:
            raise InputError(f"{clash[0]!r} is a parameter, and a state or the time. Rename one.")
        if count != len(first) - 1:
            raise InputError(f"there are {count} rates for {len(first) - 1} states. Match them.")
        try:
            # The function is copied anew, since it may have kept something of its first call.
            graphs = graphs_of(_flat(f, count, named, dtype)[0], [*first, *keys], example)
        except (RuntimeError, TypeError, IndexError) as error:
            cause = (
                "the rates cannot be traced. They may take a Python number, an array or a branch "
                "from a state, parameter or time."
            )
            raise InputError(f"{cause} {_USE_TORCH}") from error
        _check_alike(rates, graphs, [*first, *keys], dtype)
        return graphs
    raise InputError(
        f"f(t, state, **parameters) failed for a state of shape ({len(first) - 1},): {failures[0]}"
    ) from failures[0]


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(part)
    else:
        yield str(value)


def _check_used(named: Sequence[str], graphs: Sequence[Expr], tables: Mapping[str, Any]) -> None:
    """Refuse a value that nothing reads, since the function then has a fixed one of its own."""
    used = names_in(graphs).union(*map(names_written_in, _texts(tables)))
    valued = {
        str(key) for kind in ("priors", "constants", "ranges") for key in tables.get(kind) or ()
    }
    for key in (key for key in named if key in valued - used and is_name(key)):
        raise InputError(
            f"nothing reads {key!r}. Make it an argument of f, or an attribute that f reads at "
            "each call, or else leave it out."
        )


def tables_with_rates(f: Any, initial: Any, tables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the tables with [equations], and with any [definitions] that those need."""
    if not callable(f) or "equations" in tables:
        raise InputError("the rates must come from f, a function. Pass that, and no equations.")
    if not (isinstance(initial, Mapping) and initial and all(map(is_name, map(str, initial)))):
        raise InputError("initial must map each state's plain name to its value, in f's order.")
    states, named = list(map(str, initial)), _named(tables)
    graphs = _traced(f, [(tables.get("time") or {}).get("name", "t"), *states], named)
    _check_used(named, graphs, {"initial": initial, **tables})
    taken = {*states, *named}.union(*(x.names for x in graphs))
    unused = (key for i in itertools.count(1) if (key := f"part_{i}") not in taken)
    writer = Writer(lambda: next(unused))
    equations = dict(zip(states, map(writer.value, graphs), strict=True))
    definitions = {**(tables.get("definitions") or {}), **writer.definitions}
    return {
        **tables,
        "equations": equations,
        "initial": initial,
        "definitions": definitions or None,
    }
