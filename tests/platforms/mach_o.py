"""A plugin of pytest that runs macOS's machine code on ARM Linux.

LLVM's loader goes by the object's format, so this tries the code that a Mac gets, its relocations
and the names that it needs. It says nothing of macOS's own library or its protection of memory.
"""

import ctypes

from llvmlite import binding

from bayesbundle.native import archive, kernels, llvm
from tests.platforms.cross import retarget

# Only Apple's C library has these functions. LLVM calls them in place of the usual ones.
_APPLES = {
    "__sincos_stret": """
        declare double @sin(double)
        declare double @cos(double)
        define {double, double} @routine(double %x) {
          %sin = call double @sin(double %x)
          %cos = call double @cos(double %x)
          %half = insertvalue {double, double} poison, double %sin, 0
          %both = insertvalue {double, double} %half, double %cos, 1
          ret {double, double} %both
        }""",
    "memset_pattern16": """
        define void @routine(ptr %out, ptr %pattern, i64 %count) {
        start:
          br label %test
        test:
          %i = phi i64 [0, %start], [%next, %body]
          %more = icmp ult i64 %i, %count
          br i1 %more, label %body, label %end
        body:
          %place = and i64 %i, 15
          %from = getelementptr i8, ptr %pattern, i64 %place
          %to = getelementptr i8, ptr %out, i64 %i
          %byte = load i8, ptr %from
          store i8 %byte, ptr %to
          %next = add i64 %i, 1
          br label %test
        end:
          ret void
        }""",
}
_stand_ins = {name: llvm.Code(code) for name, code in _APPLES.items()}
_library = ctypes.CDLL("libm.so.6")

# Only these names can be found, since LLVM drops Mach-O's leading underscore only on a Mac.
for _name in (*llvm._MATHS, "memset", "memcpy", "memmove", "bzero"):
    binding.add_symbol(f"_{_name}", ctypes.cast(getattr(_library, _name), ctypes.c_void_p).value)
for _name, _code in _stand_ins.items():
    binding.add_symbol(f"_{_name}", _code.address)

_objects = archive.read(archive._cache_folder() / "mach-o" / archive.file_name())
assert _objects, "`arm.sh kernels` must come first"
kernels.objects = lambda: _objects
retarget("arm64-apple-darwin23.0.0", "apple-m1", "")
