"""The conventions of the compiled kernels: C structs, raw pointers and calls by address.

Numba's arrays cost an atomic reference count per call and its tuples are copied, which would
outweigh a two-microsecond gradient. So a kernel gets a `Struct` of pointers into NumPy arrays and
allocates nothing. Kernels call each other, and a model's generated code, through function
pointers. That keeps each one generic, so it is compiled once, when the package is installed.

Kernels live in files named `*kernel.py`. Their Python callers size every array, and only the
checked build of the tests checks bounds.

No address may outlive its owner. So a struct or a call takes owners and never bare addresses,
and a struct keeps alive everything that it points to.
"""

import ctypes
import functools
import inspect
import operator
import struct
import threading
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, TypeVar, get_args, get_origin

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.errors import TypingError
from numba.core.typing.templates import AttributeTemplate

from bayesbundle.native.archive import objects
from bayesbundle.native.llvm import Code, optimised_object
from bayesbundle.native.signatures import (
    Address,
    Doubles,
    Function,
    Signature,
    check_signature,
    fits,
    type_name,
)
from bayesbundle.native.sources import digest

Decorated = TypeVar("Decorated", bound=Callable[..., Any])

_jit = functools.partial(
    numba.njit,
    # Without its runtime and wrappers, numba's code needs only the C library.
    _nrt=False,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    # Division by zero gives an infinity or NaN instead of an exception.
    error_model="numpy",
    fastmath={"contract"},
)
_NUMBERS = {"int": types.int64, "float": types.float64}
_loading = threading.Lock()


class _OpaqueType(types.Type):
    """Numba's type for a pointer that cannot be indexed: an `Address`, a struct or a function.
    Such a pointer is false if it is null."""

    def __init__(self, declared: str, details: object = None) -> None:
        self.declared = declared
        super().__init__(f"{declared}_{digest(details)}")


class _StructType(_OpaqueType):
    def __init__(self, name: str, fields: dict[str, types.Type]) -> None:
        self.fields = fields
        super().__init__(name, fields)


class _FunctionType(_OpaqueType, types.Callable):
    def __init__(self, signature: Signature) -> None:
        self.signature = signature
        super().__init__(str(signature))

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        declared, result = self.signature
        given = tuple(map(_declared_name, args))
        # Numba converts an integer to the float that is declared, as C would.
        passed = [
            types.float64 if (name, wanted) == ("int", "float") else _NUMBERS.get(name, arg)
            for arg, name, wanted in zip(args, given, declared, strict=False)
        ]
        if (
            kws
            or len(given) != len(declared)
            or not all(map(fits, map(_declared_name, passed), declared))
        ):
            raise TypingError(f"a function {self.signature} is called with ({', '.join(given)})")
        return _NUMBERS.get(result, types.void)(*passed).replace(recvr=self)

    def get_call_signatures(self) -> tuple[list[Any], bool]:
        return [], True

    def get_impl_key(self, signature: Any) -> Any:
        return Function


for _type in (_OpaqueType, _StructType, _FunctionType):
    extending.register_model(_type)(extending.models.OpaqueModel)


def _declared_name(kind: types.Type) -> str:
    """Return what `type_name` calls one of numba's types."""
    if isinstance(kind, types.CPointer):
        return f"{getattr(kind.dtype, 'declared', kind.dtype)}*"
    if isinstance(kind, types.Integer | types.Boolean):
        return "int"
    return "float" if isinstance(kind, types.Float) else getattr(kind, "declared", f"<{kind}>")


@extending.lower_builtin(Function, _FunctionType, types.VarArg(types.Any))
def _call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    function, *args = values
    is_void = signature.return_type is types.void
    result = ir.VoidType() if is_void else context.get_value_type(signature.return_type)
    shape = ir.FunctionType(result, [arg.type for arg in args])
    value = builder.call(builder.bitcast(function, shape.as_pointer()), args)
    return context.get_dummy_value() if is_void else value


@extending.type_callable(bool)
@extending.type_callable(operator.not_)
def _truth_type(context: Any) -> Any:
    return lambda pointer: types.boolean if isinstance(pointer, _OpaqueType) else None


@extending.lower_builtin(bool, _OpaqueType)
def _is_set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.icmp_unsigned("!=", values[0], values[0].type(None))


@extending.lower_builtin(operator.not_, _OpaqueType)
def _is_null(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.not_(_is_set(context, builder, signature, values))


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, owner: _StructType, name: str) -> types.Type | None:
        return owner.fields.get(name)


def _field(context: Any, builder: Any, owner: _StructType, base: Any, name: str) -> Any:
    words = builder.bitcast(base, ir.IntType(64).as_pointer())
    word = builder.gep(words, [ir.IntType(64)(list(owner.fields).index(name))])
    return builder.bitcast(word, context.get_value_type(owner.fields[name]).as_pointer())


@extending.lower_getattr_generic(_StructType)
def _load(context: Any, builder: Any, owner: _StructType, base: Any, name: str) -> Any:
    return builder.load(_field(context, builder, owner, base, name))


@extending.lower_setattr_generic(_StructType)
def _store(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    owner, given = signature.args
    value = context.cast(builder, args[1], given, owner.fields[name])
    builder.store(value, _field(context, builder, owner, args[0], name))


def _numba_type(annotation: Any) -> types.Type:
    if annotation in (int, float):
        return _NUMBERS[annotation.__name__]
    if annotation is Address:
        return _OpaqueType(type_name(Address))
    if get_origin(annotation) is Function:
        return _FunctionType(Signature.of(*get_args(annotation)))
    if get_origin(annotation) is list:
        return types.CPointer(_numba_type(get_args(annotation)[0]))
    if get_origin(annotation) is Annotated:
        return types.CPointer(getattr(types, get_args(annotation)[1]))
    return annotation._type


def _owned(value: Any) -> int:
    """Return the address that an object owns, or the null pointer for None."""
    if isinstance(value, int | np.integer):
        raise TypeError("a kernel needs the owner of an address, not the bare address")
    return 0 if value is None else value.address


def _array_address(array: Any) -> int:
    """Return a kernel's pointer to an array. The checked build adds the array's length here."""
    return array.ctypes.data


class _Pointers(tuple[Any, ...]):
    """An array of pointers with their owners. It copies the caller's list, so that a later change
    to that list cannot free what a kernel points to."""

    @functools.cached_property
    def words(self) -> Any:
        return np.array([_owned(item) for item in self], np.int64)


def _encoder(annotation: Any) -> Callable[[Any], Any]:
    """Return a function that checks a value of this type and gives the number for a kernel."""
    if annotation in (int, float):
        return annotation
    if get_origin(annotation) is list:
        return lambda pointers: _array_address(pointers.words)
    if get_origin(annotation) is Function:
        declared = Signature.of(*get_args(annotation))

        def function(value: Any) -> int:
            if value is not None:
                check_signature(getattr(value, "signature", None), declared)
            return _owned(value)

        return function
    if annotation is Address or get_origin(annotation) is not Annotated:
        return _owned
    dtype = np.dtype(get_args(annotation)[1])

    def pointer(array: Any) -> int:
        if not isinstance(array, np.ndarray):
            return _owned(array)
        if array.dtype != dtype or not array.flags.c_contiguous:
            raise TypeError(f"a kernel needs a contiguous {dtype} array")
        return _array_address(array)

    return pointer


class Struct:
    """A C struct whose annotated fields read the same in Python and in kernels.

    A field is an int, a float, a pointer (set from an array), a `Function`, an `Address`, a Struct
    or a list of the last two. Fields that are not given are zero. The struct keeps alive whatever
    it points to.
    """

    _type: ClassVar[_StructType]
    # This holds each field's offset, format and encoder.
    _layout: ClassVar[dict[str, tuple[int, struct.Struct, Callable[[Any], Any]]]]
    address: int

    def __init_subclass__(cls) -> None:
        fields = inspect.get_annotations(cls)
        cls._layout = {
            name: (8 * i, struct.Struct("d" if kind is float else "q"), _encoder(kind))
            for i, (name, kind) in enumerate(fields.items())
        }
        cls._type = _StructType(cls.__name__, {k: _numba_type(v) for k, v in fields.items()})

    def __init__(self, **fields: Any) -> None:
        # The spare cache line keeps two threads' structs from sharing one.
        memory = (ctypes.c_int64 * (len(self._layout) + 8))()
        self.__dict__.update(_memory=memory, address=ctypes.addressof(memory))
        self._set(fields)

    def __setattr__(self, name: str, value: Any) -> None:
        self._set({name: value})

    def _set(self, fields: dict[str, Any]) -> None:
        layout, owners = self._layout, self.__dict__
        for name, value in fields.items():
            offset, word, encode = layout[name]
            if isinstance(value, list | tuple):
                value = _Pointers(value)
            word.pack_into(owners["_memory"], offset, encode(value))
            if encode is not int and encode is not float:
                owners[name] = value

    def __getattr__(self, name: str) -> Any:
        if name not in self._layout:
            raise AttributeError(name)
        offset, word, _ = self._layout[name]
        return word.unpack_from(self._memory, offset)[0]

    def __reduce__(self) -> Any:
        raise TypeError("a struct cannot be copied: the copy would point into the original")


def scratch(size: int, dtype: Any = np.float64) -> Any:
    """Return zeroed work space that is padded, so that it shares no cache line with other data."""
    return np.zeros(size + 32, dtype)[16 : 16 + size]


def buffers(dtype: type = float, /, **lengths: int) -> dict[str, Any]:
    """Return a zeroed array of the given length for each name, as fields for a struct. Empty
    ones are left out, and so stay null, since a short call would pay for each array."""
    return {name: scratch(length, dtype) for name, length in lengths.items() if length}


def kernel(function: Decorated) -> Decorated:
    """Declare a function that only other kernels call."""
    # Numba would take this option from the first caller that it compiles, so the machine code
    # would depend on which worker happened to compile which file.
    return _jit(function, forceinline=False)


def inlined(function: Decorated) -> Decorated:
    """Declare a kernel that is always inlined, because a call would cost as much as its work."""
    return _jit(function, forceinline=True)


class entry:
    """A kernel with a C address. Python may call it too, and releases the GIL when it does."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function, self.name = function, f"{function.__module__}.{function.__name__}"
        self._kinds = [v for k, v in inspect.get_annotations(function).items() if k != "return"]
        self.signature = Signature.of(self._kinds)
        self._encoders = [_encoder(kind) for kind in self._kinds]
        self._code: Code | None = None

    def compile(self) -> bytes:
        """Return the entry's object file, which needs neither Python nor numba."""
        kinds = tuple(map(_numba_type, self._kinds))
        function: Any = kernel(self._function)
        function.compile(types.void(*kinds))
        symbol = function.overloads[kinds].fndesc.llvm_func_name
        parameters = [{int: "i64", float: "double"}.get(kind, "ptr") for kind in self._kinds]
        return optimised_object(function.inspect_llvm(kinds), symbol, parameters)

    @property
    def address(self) -> int:
        return (self._code or self._load()).address

    def _load(self) -> Code:
        with _loading:
            if not self._code:
                code = Code(objects().get(self.name) or self.compile())
                words = [ctypes.c_double if x is float else ctypes.c_int64 for x in self._kinds]
                self._call = ctypes.CFUNCTYPE(None, *words)(code.address)
                self._code = code
            return self._code

    def __call__(self, *args: Any) -> None:
        _ = self.address
        self._call(*(encode(arg) for encode, arg in zip(self._encoders, args, strict=True)))


def operation(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Declare an intrinsic with these types. The decorated function writes its code with an LLVM
    builder, and kernels call it without that first argument."""

    def declare(emit: Callable[..., Any]) -> Any:
        def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return emit(builder, *args) or context.get_dummy_value()

        return extending.intrinsic(functools.wraps(emit)(lambda *_: (result(*parameters), build)))

    return declare


@extending.intrinsic
def _at(typing: Any, pointer: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, types.int64), build


# at(pointer, offset) returns the pointer advanced by that many items.
at: Any = _at


@kernel
def copy(source: Doubles, target: Doubles, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@kernel
def clear(target: Doubles, count: int) -> None:
    for i in range(count):
        target[i] = 0


@inlined
def add(target: Doubles, factor: float, source: Doubles, count: int) -> None:
    """Add `factor` times `source` to `target`, as BLAS's axpy does."""
    for i in range(count):
        target[i] += factor * source[i]


@kernel
def dot(a: Doubles, b: Doubles, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total
