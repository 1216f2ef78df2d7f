"""No address outlives its owner, and no function is called with the wrong arguments."""

import copy
import ctypes
import gc
import weakref

import numpy as np
import pytest
from numba.core.errors import NumbaError, TypingError

from bayesbundle.bundle.bundle import bundle_core
from bayesbundle.bundle.compiled import compile_bundle
from bayesbundle.dataset.binding import bind
from bayesbundle.expressions.graph import name
from bayesbundle.expressions.machine_code import Routine
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.model.model import spec_of
from bayesbundle.native.kernels import Struct, entry, inlined, kernel
from bayesbundle.native.llvm import optimised_object
from bayesbundle.native.signatures import Address, Doubles, Foreign, Function, Ints
from tests.problems import decay_data, decay_model


class Holder(Struct):
    one: Address
    many: list[Address]
    numbers: Doubles


@pytest.mark.parametrize("fields", [{"one": 4096}, {"many": [4096]}, {"numbers": 4096}])
def test_a_bare_address_is_refused(fields):
    with pytest.raises(TypeError, match="bare address"):
        Holder(**fields)


def test_a_struct_keeps_what_it_points_to():
    items, owner = [Holder(), None], np.zeros(3)
    watched = [weakref.ref(items[0]), weakref.ref(owner)]
    holder = Holder(many=items, one=Foreign(owner.ctypes.data, owner))
    items.clear()
    del owner
    gc.collect()
    assert all(reference() is not None for reference in watched)
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.copy(holder)
    del holder
    gc.collect()
    assert all(reference() is None for reference in watched)


def test_a_context_outlives_every_cache_that_built_it(decay_fit):
    """From Python 3.12, two threads may each fill a cached property, and one copy is dropped."""
    coordinates = Coordinates.of(bind(spec_of(decay_model()), decay_data()))
    density = Density(coordinates).through([bundle_core(decay_fit.bundle)])
    evaluator, points = Evaluator(density), coordinates.points(decay_fit._result.values(20))
    before, view = evaluator.values(points), weakref.ref(density._views[0])
    del vars(density)["_views"]
    compile_bundle.cache_clear()
    gc.collect()
    assert view() is not None
    np.testing.assert_array_equal(evaluator.values(points), before)
    assert evaluator.context.by_bundle > 30


class Other(Struct):
    number: float


Setter = Function[[Doubles, float, int], None]


class Caller(Struct):
    set_item: Setter
    with_struct: Function[[Other], None]
    integers: Ints


@entry
def _set_item(x: Doubles, value: float, index: int) -> None:
    x[index] = value


def test_an_integer_is_converted_to_the_declared_float():
    @entry
    def call(c: Caller, x: Doubles) -> None:
        c.set_item(x, 3, True)

    call(Caller(set_item=_set_item), x := np.zeros(2))
    assert x.tolist() == [0, 3]


@pytest.mark.parametrize(
    "wrong",
    [
        lambda c, x: c.set_item(x, 1.0),
        lambda c, x: c.set_item(x, 1.0, 0, 0),
        lambda c, x: c.set_item(x, 1.0, 0.0),
        lambda c, x: c.set_item(0, 1.0, 0),
        lambda c, x: c.set_item(c.integers, 1.0, 0),
        lambda c, x: c.with_struct(c),
    ],
    ids=["too few", "too many", "float for int", "int for pointer", "dtype", "struct"],
)
def test_a_call_that_does_not_match_the_signature_does_not_compile(wrong):
    wrong.__annotations__ = {"c": Caller, "x": Doubles}
    with pytest.raises(TypingError, match=r"a function \(.*\) -> None is called with"):
        entry(wrong).compile()


def test_a_kernel_cannot_store_a_function_of_another_signature():
    @entry
    def store(c: Caller) -> None:
        c.set_item = c.with_struct

    with pytest.raises(NumbaError, match="Cannot cast"):
        store.compile()


def test_python_cannot_store_or_pass_a_function_of_another_signature():
    @entry
    def swapped(x: Doubles, index: int, value: float) -> None: ...

    @entry
    def takes(function: Setter) -> None: ...

    returns_float = ctypes.CFUNCTYPE(
        ctypes.c_double, ctypes.POINTER(ctypes.c_double), ctypes.c_double, ctypes.c_int64
    )
    generated = Routine([["a"]], once=[name("a")])
    for wrong in (swapped, generated, Foreign(returns_float(max), None), Other(), np.zeros(1)):
        for use in (takes, lambda function: Caller(set_item=function)):
            with pytest.raises(TypeError, match=r"needs a function \(float64\*, float, int\)"):
                use(wrong)


@pytest.mark.parametrize(
    "header",
    [
        "i32 @f(ptr %result, double %x)",
        "i32 @f(ptr %result, ptr %exception, ptr %environment, double %x)",
        "i32 @f(ptr %result, ptr %exception, i64 %x)",
        "i64 @f(ptr %result, ptr %exception, double %x)",
        "fastcc i32 @f(ptr %result, ptr %exception, double %x)",
    ],
)
def test_a_change_in_the_calling_convention_of_numba_does_not_compile(header):
    def build(header):
        return optimised_object(f"define {header} {{ unreachable }}", "f", ["double"])

    assert build("i32 @f(ptr %result, ptr %exception, double %x)")
    with pytest.raises(TypeError, match="calling convention has changed"):
        build(header)


def test_a_routine_refuses_too_few_arrays():
    with pytest.raises(TypeError, match="is called with 1 arrays"):
        Routine([["a"]], once=[name("a")]).run(1, np.zeros(1))


def test_machine_code_does_not_depend_on_what_was_compiled_before():
    """The compiler's workers take files as they come free, so that order varies."""

    def compiled(is_first):
        @kernel
        def shared(x):
            for i in range(int(x[0])):
                x[i] = np.exp(x[i]) * np.log(x[1]) + np.sin(x[2]) * np.tan(x[3]) ** x[4]
                x[i + 1] = np.exp(x[5]) * np.log(x[6]) + np.sin(x[7]) * np.tan(x[8]) ** x[9]

        through = inlined(lambda x: shared(x))

        @entry
        def other(x: Doubles) -> None:
            through(x)

        @entry
        def own(x: Doubles) -> None:
            shared(x)
            shared(x)

        if not is_first:
            other.compile()
        return own.compile()

    assert compiled(True) == compiled(False)
