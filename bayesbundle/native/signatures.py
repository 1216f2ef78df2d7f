"""The annotations by which kernels and structs declare their C types."""

import ctypes
import functools
from dataclasses import dataclass
from typing import (
    Annotated,
    Any,
    ForwardRef,
    NamedTuple,
    ParamSpec,
    Protocol,
    TypeVar,
    get_args,
    get_origin,
)

# These are pointers into contiguous NumPy arrays.
Doubles = Annotated[Any, "float64"]
Floats = Annotated[Any, "float32"]
Ints = Annotated[Any, "int64"]
Ints32 = Annotated[Any, "int32"]
# This is C's `void *`: a context that a kernel only passes on to the function that knows its type.
Address = Annotated[Any, "void"]

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result", covariant=True)


class Function(Protocol[_Parameters, _Result]):
    """A pointer to a C function, such as `Function[[Work, float], None]`. Kernels call it like any
    function. Python sets it from an entry, generated code or a `Foreign` of that signature. A
    struct that is not yet defined is named by a string."""

    def __call__(self, *args: _Parameters.args, **kwargs: _Parameters.kwargs) -> _Result: ...


class Signature(NamedTuple):
    """The types of a function's parameters and of its result, each as `type_name` gives it."""

    parameters: tuple[str, ...]
    result: str = "None"

    @classmethod
    def of(cls, parameters: Any, result: Any = None) -> "Signature":
        return cls(tuple(map(type_name, parameters)), type_name(result))

    def __str__(self) -> str:
        return f"({', '.join(self.parameters)}) -> {self.result}"


def type_name(annotation: Any) -> str:
    """Return a name such as `int`, `float64*` or `Work`. Types are equal if their names are."""
    origin, args = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return f"{args[1]}*"
    if origin is list:
        return f"{type_name(args[0])}*"
    if origin is Function:
        return str(Signature.of(*args))
    if isinstance(annotation, ForwardRef):
        return annotation.__forward_arg__
    return "None" if annotation is type(None) else getattr(annotation, "__name__", str(annotation))


def fits(given: str, declared: str) -> bool:
    """Return whether a type may stand for a declared one. Any struct may stand for `Address`."""
    is_struct = given.isidentifier() and given not in ("int", "float")
    return given == declared or (is_struct and declared == "void*")


@functools.cache
def check_signature(given: Signature | None, declared: Signature) -> None:
    """Raise unless a function with the given signature may be stored as the declared one."""
    if not (
        given
        and (len(given.parameters), given.result) == (len(declared.parameters), declared.result)
        and all(map(fits, given.parameters, declared.parameters))
    ):
        raise TypeError(f"a kernel needs a function {declared}, not {given or 'data'}")


_CTYPES = {
    ctypes.c_int64: int,
    ctypes.c_double: float,
    ctypes.c_void_p: Address,
    ctypes.py_object: Address,
    ctypes.POINTER(ctypes.c_double): Doubles,
    ctypes.POINTER(ctypes.c_int32): Ints32,
}


@dataclass(frozen=True)
class Foreign:
    """A ctypes pointer or function from another library, with the object that keeps it valid."""

    pointer: Any
    owner: object

    @property
    def address(self) -> int:
        return ctypes.cast(self.pointer, ctypes.c_void_p).value or 0

    @property
    def signature(self) -> Signature:
        declared = (self.pointer.restype, *self.pointer.argtypes)
        result, *parameters = (_CTYPES.get(x, x) for x in declared)
        return Signature.of(parameters, result)
