"""The checked build catches each kind of fault. Without its plugin these tests are skipped."""

import sys

import numpy as np
import pytest

from bayesbundle.expressions.graph import name
from bayesbundle.expressions.machine_code import Formulas
from bayesbundle.native.kernels import Struct, at, entry, kernel, scratch
from bayesbundle.native.signatures import Address, Doubles, Function
from bayesbundle.ode.lanes_kernel import load, store

checked = sys.modules.get("tests.native.checked")
pytestmark = pytest.mark.skipif(not checked, reason="`make test-checked` runs it")
TABLE = np.array([1.0, 2.0])


class Item(Struct):
    number: float


class Arrays(Struct):
    x: Doubles
    items: list[Item]


@pytest.fixture
def assert_fault():
    def run(message, function, *args):
        with pytest.raises(checked.KernelFault, match=message):
            function(*args)
        checked.faults.clear()

    return run


@entry
def _write(a: Arrays, index: int) -> None:
    at(a.x, 1)[index - 1] = 1.0


@pytest.mark.parametrize("index", [-1, 3])
def test_a_write_just_outside_a_field_is_caught_and_does_no_harm(assert_fault, index):
    a = Arrays(x=scratch(3))
    _write(a, 0)
    _write(a, 2)
    assert_fault(
        f"_write uses bytes {8 * index} to {8 * index + 8} of an array of 24", _write, a, index
    )
    assert a.x.tolist() == [1, 0, 1]
    assert a.x.base.sum() == 2


def test_a_null_or_freed_array(assert_fault):
    @entry
    def keep(a: Arrays, x: Doubles) -> None:
        a.x = x

    assert_fault("null or freed", _write, a := Arrays(), 0)
    keep(a, np.zeros(3))
    assert_fault("null or freed", _write, a, 0)


def test_a_vector_read_that_ends_outside_an_argument(assert_fault):
    @entry
    def move(source: Doubles, target: Doubles) -> None:
        store(target, 0, load(source, 0))

    move(np.ones(4), np.zeros(4))
    assert_fault("bytes 0 to 32 of an array of 24", move, np.ones(3), np.zeros(4))


def test_a_list_of_structs(assert_fault):
    @entry
    def count(a: Arrays, index: int) -> None:
        a.x[0] = 1.0 if a.items[index] else 0.0

    assert_fault("of an array of 8", count, Arrays(x=np.zeros(1), items=[Item()]), 1)


def test_generated_code(assert_fault):
    @entry
    def call(f: Function[[Doubles, Doubles], None], x: Doubles, out: Doubles) -> None:
        f(x, out)

    formulas = Formulas([["a"]], [[name("a"), name("a") * 2]])
    call(formulas, np.ones(1), out := np.zeros(2))
    assert out.tolist() == [1, 2]
    assert_fault("generated code uses bytes 8 to 16", call, formulas, np.ones(1), np.zeros(1))


def test_an_error_status(assert_fault):
    @kernel
    def look_up(index):
        if index > 5:
            raise ValueError("far too large")
        return TABLE[index]

    @entry
    def read(index: int, out: Doubles) -> None:
        out[0] = look_up(index)

    read(1, out := np.zeros(1))
    assert out[0] == 2
    assert_fault("read ends with IndexError", read, 2, out)
    assert_fault("read ends with ValueError.'far too large'", read, 6, out)


def test_a_context_of_another_type(assert_fault):
    @entry
    def call(f: Function[[Address, int], None], context: Address) -> None:
        f(context, 0)

    call(_write, Arrays(x=np.zeros(1)))
    assert_fault("_write is given a struct of another type", call, _write, Item())
