"""The kernels' machine code is found where it fits, and compiled once where it does not."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from bayesbundle.native import archive, llvm, sources

KERNEL = """from bayesbundle.factor import FACTOR
from bayesbundle.native.kernels import entry
from bayesbundle.native.signatures import Doubles

@entry
def scale(x: Doubles) -> None:
    x[0] *= FACTOR
"""
USE = (
    "import numpy; from bayesbundle.small_kernel import scale; scale(x := numpy.ones(1)); print(x)"
)


@pytest.fixture
def use(tmp_path, monkeypatch):
    """Return a function that runs the one kernel of a small package in a new process. It gives the
    result, and whether it had to compile."""
    (package := tmp_path / "bayesbundle").mkdir()
    (package / "__init__.py").touch()
    for name in ("native", "runtime"):
        shutil.copytree(sources.PACKAGE / name, package / name)
    (package / "small_kernel.py").write_text(KERNEL)
    (package / "factor.py").write_text("FACTOR = 2.0")
    monkeypatch.chdir(tmp_path)
    for variable in ("XDG_CACHE_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA"):
        monkeypatch.setenv(variable, str(tmp_path / "cache"))

    def run(_=None):
        done = subprocess.run([sys.executable, "-B", "-c", USE], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), "Compiling" in done.stderr

    return run


def test_one_of_two_processes_compiles_and_a_damaged_or_stale_archive_is_not_used(use, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(use, range(2))) == [("[2.]", False), ("[2.]", True)]
    (path,) = tmp_path.glob(f"cache/bayesbundle/**/{archive.PATTERN}")
    path.write_bytes((raw := path.read_bytes())[:150] + bytes(20) + raw[170:])
    assert use() == ("[2.]", True)
    assert path.read_bytes() == raw
    shutil.move(path, tmp_path / "bayesbundle")
    assert use() == ("[2.]", False)
    (tmp_path / "bayesbundle" / "factor.py").write_text("FACTOR = 3.0")
    assert use() == ("[3.]", True)


def test_a_constant_that_is_re_exported_is_followed_to_its_source(use, tmp_path):
    package = tmp_path / "bayesbundle"
    (package / "factor.py").write_text("from bayesbundle.constants import FACTOR")
    (package / "constants").mkdir()
    (package / "constants" / "__init__.py").write_text("from .values import FACTOR")
    (values := package / "constants" / "values.py").write_text("FACTOR = 2.0")
    assert use() == ("[2.]", True)
    values.write_text("FACTOR = 3.0")
    assert use() == ("[3.]", True)


@pytest.fixture
def digest_of(tmp_path, monkeypatch):
    """Return a function that writes modules into a package and gives its digest."""
    (package := tmp_path / "bayesbundle").mkdir()
    monkeypatch.setattr(sources, "PACKAGE", package)
    monkeypatch.setattr(sources, "_PARSED", package / "parsed.json")

    def write(**modules):
        for name, text in modules.items():
            (package / f"{name}.py").write_text(text)
        return sources.source_digest()

    return write


@pytest.mark.parametrize(
    "statement",
    [
        "import bayesbundle.far",
        "import math, bayesbundle.far as other",
        "from bayesbundle import far",
        "from bayesbundle.far import (\n    X,\n)",
        "from . import far",
        "from .far import *",
        "def f():\n    from bayesbundle.far import X",
    ],
)
def test_every_form_of_import_is_followed_even_in_a_circle(digest_of, statement):
    far = "import bayesbundle.near\nX = "
    before = digest_of(a_kernel="from bayesbundle.near import X", near=statement, far=far + "1")
    assert digest_of(far=far + "2") != before
    assert digest_of(far=far + "1") == before


def test_comments_docstrings_and_other_modules_do_not_change_the_digest(digest_of):
    before = digest_of(a_kernel="def f(): return 1", other="X = 1")
    reworded = '"""A module."""\n# A comment.\ndef f():\n    """A function."""\n    return 1'
    assert digest_of(a_kernel=reworded, other="X = 2") == before
    assert digest_of(a_kernel="def f(): return 1.0") != before


def test_a_file_of_attributes_that_macos_left_is_no_kernel(digest_of):
    assert digest_of(a_kernel="X = 1") == digest_of(**{"._a_kernel": "\0\5\26\7"})


def test_a_damaged_record_of_the_parsed_sources_is_replaced(digest_of):
    before = digest_of(a_kernel="X = 1")
    sources._PARSED.write_text((whole := sources._PARSED.read_text())[:-5])
    assert digest_of() == before
    assert sources._PARSED.read_text() == whole


def test_without_a_folder_to_write_in(use, tmp_path):
    (tmp_path / "cache").write_text("in the way")
    assert use() == ("[2.]", True)


def test_kernels_need_only_what_the_build_has():
    modules = map(sources.module_name, sources.kernel_files())
    absent = ["scipy", "pandas", "torch", "sympy", "rich", "platformdirs", "threadpoolctl"]
    code = f"import sys; sys.modules |= dict.fromkeys({absent}); import bayesbundle.native.compile"
    subprocess.run([sys.executable, "-c", ", ".join([code, *modules])], check=True)


@pytest.mark.skipif(not llvm.baseline(), reason="this processor has no baseline")
def test_the_baseline_serves_until_tuned_kernels_are_asked_for(use, tmp_path):
    command = [sys.executable, "-B", "-m", "bayesbundle.native.compile", "bayesbundle"]
    subprocess.run(command, check=True, env=os.environ | {llvm.FOR_BASELINE: "1"})
    assert use() == ("[2.]", False) and not (tmp_path / "cache").exists()
    tune = "from bayesbundle.native.archive import tuned_objects; tuned_objects()"
    subprocess.run([sys.executable, "-B", "-c", tune], check=True)
    assert len(list(tmp_path.glob(f"cache/bayesbundle/**/{archive.PATTERN}"))) == 1
