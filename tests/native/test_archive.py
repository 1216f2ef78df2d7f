"""The kernels' machine code is found where it fits, and compiled once where it does not."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from bayesbundle.native import archive

KERNEL = """from bayesbundle.native.kernels import Doubles, entry
from bayesbundle.factor import FACTOR

@entry
def scale(x: Doubles) -> None:
    x[0] *= FACTOR
"""
USE = (
    "import numpy; from bayesbundle.small_kernel import scale; scale(x := numpy.ones(1)); print(x)"
)


@pytest.fixture
def use(tmp_path, monkeypatch):
    """Runs the one kernel of a small package. It gives the result, and whether it compiled."""
    (package := tmp_path / "bayesbundle").mkdir()
    (package / "__init__.py").touch()
    for name in ("native", "runtime"):
        shutil.copytree(archive.PACKAGE / name, package / name)
    (package / "small_kernel.py").write_text(KERNEL)
    (package / "factor.py").write_text("FACTOR = 2.0")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def run(_=None):
        done = subprocess.run([sys.executable, "-B", "-c", USE], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), "Compiling" in done.stderr

    return run


def test_one_of_two_processes_compiles_and_a_damaged_or_stale_archive_is_not_used(use, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(use, range(2))) == [("[2.]", False), ("[2.]", True)]
    (path,) = tmp_path.glob(f"cache/bayesbundle/{archive.PATTERN}")
    path.write_bytes((raw := path.read_bytes())[:150] + bytes(20) + raw[170:])
    assert use() == ("[2.]", True)
    shutil.move(path, tmp_path / "bayesbundle")
    assert use() == ("[2.]", False)
    (tmp_path / "bayesbundle" / "factor.py").write_text("FACTOR = 3.0")
    assert use() == ("[3.]", True)


def test_without_a_folder_to_write_in(use, tmp_path):
    (tmp_path / "cache").write_text("in the way")
    assert use() == ("[2.]", True)


def test_kernels_need_only_what_the_build_has():
    modules = [
        ".".join(p.relative_to(archive.PACKAGE.parent).parts)[:-3] for p in archive.kernel_files()
    ]
    absent = ["scipy", "pandas", "torch", "sympy", "rich", "platformdirs", "threadpoolctl"]
    code = f"import sys; sys.modules |= dict.fromkeys({absent}); import bayesbundle.native.compile"
    subprocess.run([sys.executable, "-c", ", ".join([code, *modules])], check=True)
