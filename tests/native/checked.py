"""The checked build of the kernels, as a plugin: `python -m pytest -p tests.native.checked`.

A test fails if a kernel or a model's generated code reads or writes outside an array, or in one
that was freed; if a kernel raises; or if an entry is given a struct of another type.

A pointer to an array is replaced by a handle: a negative word that holds a row of `_BOUNDS` and an
offset in bytes. Pointer arithmetic works on it unchanged. Every load and store in LLVM's text is
rewritten to resolve its pointer first, which passes the stack, constants and structs through.
"""

import ctypes
import functools
import itertools
import multiprocessing
import os
import pickle
import re
import sys
import weakref
import zlib
from pathlib import Path

# This plugin is imported before conftest.py, which sets the first of these too late for it.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Numba itself checks the indices of constant arrays, and raises.
os.environ["NUMBA_BOUNDSCHECK"] = "1"

# This comes first because it sets an option that numba reads on import.
from bayesbundle.native import compile as compiler  # isort: skip

import numpy as np
import pytest
from llvmlite import binding

from bayesbundle.expressions import machine_code
from bayesbundle.native import archive, kernels, llvm
from bayesbundle.native.signatures import Foreign
from bayesbundle.native.sources import digest

# A handle's lowest bits are its offset plus `_ORIGIN`, so that it may point before its array.
_OFFSET_BITS = 40
_ORIGIN = 1 << (_OFFSET_BITS - 1)
# Each row is an array's address and size in bytes. Only the rows in use take memory.
_BOUNDS = np.zeros((1 << (63 - _OFFSET_BITS), 2), np.int64)
# An address below this is a null pointer plus an index.
_LOWEST_ADDRESS = 1 << 16
# An access that is out of bounds is sent here, so that it damages nothing.
_SINK = np.zeros(64)
# A kernel that has gone wrong may do so millions of times before it returns.
_MAX_FAULTS = 5

_rows = itertools.count(1)
faults = []


class KernelFault(BaseException):
    """It is no Exception, so that the package cannot mistake it for a failure that it handles."""


def _report(message):
    if len(faults) < _MAX_FAULTS:
        faults.append(message)
        # The kernel goes on with wrong numbers, and may never return.
        print(message, file=sys.stderr, flush=True)


@ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
def _report_access(where, offset, size, length):
    array = f"an array of {length} bytes" if length >= 0 else "an array that is null or freed"
    _report(f"{where.decode()} uses bytes {offset} to {offset + size} of {array}")


class _Exception(ctypes.Structure):
    """This is the start of numba's record of an exception."""

    _fields_ = (("pickled", ctypes.c_void_p), ("size", ctypes.c_int32))


@ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int32, ctypes.POINTER(_Exception))
def _report_status(where, status, record):
    error = f"the status {status}"
    if status > 0:
        kind, args, _ = pickle.loads(ctypes.string_at(record[0].pickled, record[0].size))
        error = repr(kind(*args or ()))
    _report(f"{where.decode()} ends with {error}")


@ctypes.CFUNCTYPE(None, ctypes.c_char_p)
def _report_struct(where):
    _report(f"{where.decode()} is given a struct of another type")


def _constant(address):
    return f"inttoptr (i64 {ctypes.cast(address, ctypes.c_void_p).value} to ptr)"


_RESOLVE = llvm.Code(f"""
define ptr @routine(ptr %pointer, i64 %size, ptr %where) {{
  %word = ptrtoint ptr %pointer to i64
  %is_plain = icmp sge i64 %word, {_LOWEST_ADDRESS}
  br i1 %is_plain, label %plain, label %other
plain:
  ret ptr %pointer
other:
  %is_null = icmp sge i64 %word, -{_LOWEST_ADDRESS}
  br i1 %is_null, label %fault, label %handle
handle:
  %high = lshr i64 %word, {_OFFSET_BITS}
  %row = and i64 %high, {len(_BOUNDS) - 1}
  %low = and i64 %word, {2 * _ORIGIN - 1}
  %offset = sub i64 %low, {_ORIGIN}
  %place = getelementptr {{ptr, i64}}, ptr {_constant(_BOUNDS.ctypes.data)}, i64 %row
  %bounds = load {{ptr, i64}}, ptr %place
  %length = extractvalue {{ptr, i64}} %bounds, 1
  %end = add i64 %offset, %size
  %starts_inside = icmp sge i64 %offset, 0
  %ends_inside = icmp sle i64 %end, %length
  %is_inside = and i1 %starts_inside, %ends_inside
  br i1 %is_inside, label %inside, label %fault
inside:
  %base = extractvalue {{ptr, i64}} %bounds, 0
  %address = getelementptr i8, ptr %base, i64 %offset
  ret ptr %address
fault:
  %at = phi i64 [%word, %other], [%offset, %handle]
  %of = phi i64 [-1, %other], [%length, %handle]
  call void {_constant(_report_access)}(ptr %where, i64 %at, i64 %size, i64 %of)
  ret ptr {_constant(_SINK.ctypes.data)}
}}""")
# An archive outlives the process that compiled it, so its code finds these by name.
binding.add_symbol("resolve", _RESOLVE.address)
for _callback, _name in ((_report_status, "report_status"), (_report_struct, "report_struct")):
    binding.add_symbol(_name, ctypes.cast(_callback, ctypes.c_void_p).value)
# Declaring it pure lets LLVM resolve a pointer once for all its uses.
_DECLARE_RESOLVE = "declare ptr @resolve(ptr, i64, ptr) nounwind willreturn memory(none)"
_ACCESS = re.compile(
    r"(?P<before>  (?:\S+ = load|store) (?P<type><\d+ x \w+>|\w+)[^\n]*?, ptr )"
    r'(?P<pointer>%"[^"]*"|%[^\s,]+)(?P<after>, align .*)'
)


def _handle(array):
    row = next(_rows)
    _BOUNDS[row] = array.ctypes.data, array.nbytes
    weakref.finalize(array, _BOUNDS.__setitem__, (row, 1), -1).atexit = False
    return -(1 << 63) + (row << _OFFSET_BITS) + _ORIGIN


def _readable(symbol):
    """Return the dotted name within numba's mangled one, where each part follows its length."""
    parts, rest = [], symbol.removeprefix("_ZN")
    while digits := re.match(r"\d+", rest):
        end = digits.end() + int(digits[0])
        parts.append(rest[digits.end() : end])
        rest = rest[end:]
    return ".".join(parts) or "generated code"


def _string(name, text):
    return f'@{name} = private constant [{len(text) + 1} x i8] c"{text}\\00"'


def _instrumented(code):
    """Return LLVM's text with the pointer of each load and store resolved."""
    with llvm._machine(0) as machine:
        module = binding.parse_assembly(code)
        # Local variables move to registers first, since they would be most of the accesses.
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        options = binding.create_pipeline_tuning_options(speed_level=0)
        passes.run(module, binding.create_pass_builder(machine, options))
        given = str(module).splitlines()
    lines, names = [], []
    for i, line in enumerate(given):
        if line.startswith("define "):
            where = f"where.{i}"
            names.append(_string(where, _readable(re.search(r'@"?([^"(]+)', line)[1])))
        elif access := _ACCESS.fullmatch(line):
            size = f"ptrtoint (ptr getelementptr ({access['type']}, ptr null, i32 1) to i64)"
            arguments = f"ptr {access['pointer']}, i64 {size}, ptr @{where}"
            lines.append(f"  %resolved.{i} = call ptr @resolve({arguments})")
            line = f"{access['before']}%resolved.{i}{access['after']}"
        lines.append(line)
    return "\n".join([*lines, *names, _DECLARE_RESOLVE])


def _type_tag(struct_type):
    return zlib.crc32(struct_type._type.name.encode())


def _tagged_init(self, **fields):
    """Write a struct's type into the padding that follows its fields."""
    _plain_init(self, **fields)
    self._memory[len(self._layout)] = _type_tag(type(self))


def _struct_check(i, kind):
    return f"""
      %is_null.{i} = icmp eq ptr %a{i}, null
      br i1 %is_null.{i}, label %next.{i}, label %read.{i}
    read.{i}:
      %place.{i} = getelementptr i64, ptr %a{i}, i64 {len(kind._layout)}
      %tag.{i} = load i64, ptr %place.{i}
      %fits.{i} = icmp eq i64 %tag.{i}, {_type_tag(kind)}
      br i1 %fits.{i}, label %next.{i}, label %wrong_struct
    next.{i}:"""


def _checking_wrapper(entry, symbol, parameters):
    """Return an entry's C function, with its structs checked and numba's status reported."""
    structs = [_struct_check(i, x) for i, x in enumerate(entry._kinds) if hasattr(x, "_layout")]
    # The status is 0 or -2 after a plain return.
    ending = """
      switch i32 %status, label %raised [i32 0, label %done  i32 -2, label %done]
    raised:
      %record = load ptr, ptr %exception
      call void @report_status(ptr @entry.name, i32 %status, ptr %record)
      ret void
    wrong_struct:
      call void @report_struct(ptr @entry.name)
      ret void
    done:
      ret void"""
    wrapper = _plain_wrapper(symbol, parameters).replace("ret void", ending)
    return f"""{wrapper.replace("%status =", "".join(structs) + " %status =")}
    {_string("entry.name", entry.name)}
    declare void @report_status(ptr, i32, ptr)
    declare void @report_struct(ptr)"""


def _compile(self):
    with llvm.global_compiler_lock, pytest.MonkeyPatch.context() as patch:
        patch.setattr(llvm, "_wrapper", functools.partial(_checking_wrapper, self))
        return _plain_compile(self)


def _optimised_object(code, symbol, parameters):
    return llvm.optimised_object(_instrumented(code), symbol, parameters)


def _call(self, *args):
    _plain_call(self, *args)
    if faults:
        raise KernelFault("\n".join(faults))


@functools.cache
def _resolving_stub(address, parameters):
    """Return a function that calls another library's with its handles resolved."""
    kinds = [{"int": "i64", "float": "double"}.get(name, "ptr") for name in parameters]
    resolved = [
        f"%b{i} = call ptr @resolve(ptr %a{i}, i64 0, ptr @where)"
        if kind == "ptr"
        else f"%b{i} = bitcast {kind} %a{i} to {kind}"
        for i, kind in enumerate(kinds)
    ]
    given, passed = (", ".join(f"{x} %{v}{i}" for i, x in enumerate(kinds)) for v in "ab")
    return llvm.Code(f"""
    {_DECLARE_RESOLVE}
    {_string("where", "a call of another library")}
    define void @routine({given}) {{
      {" ".join(resolved)}
      call void {_constant(address)}({passed})
      ret void
    }}""")


def _foreign_address(self):
    address = _plain_foreign_address.fget(self)
    if hasattr(self.pointer, "argtypes") and self.signature.result == "None":
        return _resolving_stub(address, self.signature.parameters).address
    return address


_plain_init = kernels.Struct.__init__
_plain_compile = kernels.entry.compile
_plain_call = kernels.entry.__call__
_plain_wrapper = llvm._wrapper
_plain_foreign_address = Foreign.address


def pytest_configure(config):
    """Install the checks, and compile the kernels with them unless pytest's cache has them."""
    patch = pytest.MonkeyPatch()
    patch.setattr(kernels, "_array_address", _handle)
    patch.setattr(kernels, "optimised_object", _optimised_object)
    patch.setattr(kernels.Struct, "__init__", _tagged_init)
    patch.setattr(kernels.entry, "compile", _compile)
    patch.setattr(kernels.entry, "__call__", _call)
    patch.setattr(Foreign, "address", property(_foreign_address))
    load = functools.lru_cache(256)(lambda code, level: llvm.Code(_instrumented(code), level))
    patch.setattr(machine_code, "_load_cached", load)
    # Only forked workers inherit these patches.
    patch.setattr(compiler, "multiprocessing", multiprocessing.get_context("fork"))

    folder = config.cache.mkdir("checked-kernels")
    path = folder / f"{digest(Path(__file__).read_bytes())}-{archive.file_name()}"
    if not archive.read(path):
        for old in folder.iterdir():
            old.unlink()
        compiler.write_archive(path)
    objects = archive.read(path)
    patch.setattr(kernels, "objects", lambda: objects)


@pytest.fixture(autouse=True)
def _no_faults():
    """Fail a test for a fault that did not reach it as an exception."""
    yield
    found, faults[:] = faults[:], []
    assert not found
