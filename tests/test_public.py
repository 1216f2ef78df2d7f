"""What users may rely on. A line of public.txt may gain options at its end, and never goes."""

import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import typer

import bayesbundle as bb
from bayesbundle.cli.commands import app
from bayesbundle.model.tables import TABLES

CONSTRUCTED = ("Model", "BundleLikelihood", "FlowTransform")
SPECIAL = ("__call__", "__getitem__", "__iter__", "__len__")


def signature(function):
    full = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name != "self"]
    return str(full.replace(parameters=bare, return_annotation=full.empty))


def members(name, thing):
    yield name + (signature(thing) if not inspect.isclass(thing) or name in CONSTRUCTED else "")
    if dataclasses.is_dataclass(thing):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing))
    bases = [x for x in getattr(thing, "__mro__", ()) if x.__module__.startswith("bayesbundle")]
    for key, member in {k: x for base in bases[::-1] for k, x in vars(base).items()}.items():
        if not key.startswith("_") or key in SPECIAL:
            is_method = isinstance(member, classmethod) or inspect.isfunction(member)
            yield f"{name}.{key}" + (signature(getattr(thing, key)) if is_method else "")


def surface():
    for package, prefix in ((bb, ""), (bb.propagation, "propagation.")):
        for name in package.__all__:
            if not inspect.ismodule(thing := getattr(package, name)):
                yield from (prefix + line for line in members(name, thing))
    for name, command in typer.main.get_command(app).commands.items():
        yield " ".join(["$ bayesbundle", name, *(option.opts[0] for option in command.params)])
    yield " ".join(f"[{table}]" for table in TABLES)


def test_the_public_names_are_those_on_record():
    assert list(surface()) == Path(__file__).with_name("public.txt").read_text().splitlines()


def python(code, *arguments):
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_changes_no_global_state():
    before, after = python(
        """
import gc, logging, os, random, signal, sys, warnings
import matplotlib.figure, numba, numpy, pyro, scipy.fft, scipy.special, threadpoolctl, torch
def show():
    random_states = random.getstate(), numpy.random.get_state(), torch.get_rng_state().tolist()
    print(hash(repr((
        random_states, numpy.geterr(), numpy.get_printoptions(), torch.get_default_dtype(),
        torch.get_num_threads(), torch.is_grad_enabled(), matplotlib.rcParams, warnings.filters,
        os.environ, logging.root.handlers, gc.get_threshold(), sys.getrecursionlimit(), sys.path,
        signal.getsignal(signal.SIGINT), threadpoolctl.threadpool_info(),
    ))))
show()
from bayesbundle import *
from bayesbundle.propagation import *
show()
"""
    ).split()
    assert before == after


LOADED = """
import atexit, sys
from bayesbundle.cli import main
slow = {"numpy", "torch", "arviz", "pandas", "matplotlib", "sympy"}
atexit.register(lambda: print("loaded:", *sorted(slow & set(sys.modules))))
main()
"""


def test_commands_import_only_what_they_need(tmp_path):
    assert python(LOADED, "--help").endswith("loaded:\n")
    python(LOADED, "new", "decay", tmp_path)
    files = (tmp_path / "model.toml", tmp_path / "data.csv")
    assert python(LOADED, "fit", *files, "--out", tmp_path, "--no-plots").endswith(
        "loaded: numpy\n"
    )
