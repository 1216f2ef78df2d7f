"""bayesbundle beside its peers, each in a process of its own until the same rule holds.

It prints Markdown, which docs/performance.md explains. cmdstanpy finds CmdStan by the variable
CMDSTAN, and numbalsoda needs a Fortran compiler to install.
"""

import argparse
import contextlib
import importlib.metadata
import json
import math
import multiprocessing
import os
import select
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import convergence
import numpy as np
from convergence import Mixing
from measure import python
from peer_samplers import BLOCK, PEERS, stan_model
from problems import HERE, PROBLEMS

OURS = ("bundle", "solver")
# A round adds at least and at most this share of the steps so far, so a peer overshoots by little.
_LEAST_GROWTH, _MOST_GROWTH = 0.05, 0.5
_FIRST_STEPS = 4 * BLOCK
# `fit` goes on to this ESS by itself, so no larger one can be asked of all.
_MOST_ESS = 2000


@dataclass
class Row:
    """`seconds` is all but compilation, and `sampling` is the part of it for the final draws."""

    compilation: float = math.nan
    seconds: float = math.nan
    sampling: float = math.nan
    megabytes: float = math.nan
    mixing: Mixing = field(default_factory=Mixing)
    gap: float = math.nan
    remarks: list[str] = field(default_factory=list)
    # Those remarks that keep it out of the ratios.
    faults: list[str] = field(default_factory=list)

    @property
    def speed(self):
        return self.mixing.ess / self.sampling


class PeerProcess:
    """A peer, and a clock that runs only while it works."""

    def __init__(self, log, *arguments):
        self.seconds, self._began = 0.0, time.perf_counter()
        command = [sys.executable, HERE / "peer_samplers.py", *map(str, arguments)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
        self._process = subprocess.Popen(command, bufsize=0, process_group=0, **pipes)

    def reply(self, cap=None):
        """None if the clock reaches `cap` first."""
        patience = cap and max(cap - self.seconds, 0)
        if not select.select([self._process.stdout], [], [], patience)[0]:
            return None
        if not (text := self._process.stdout.readline()):
            raise BrokenPipeError
        self.seconds += time.perf_counter() - self._began
        return json.loads(text)

    def advance(self, steps, cap):
        self._began = time.perf_counter()
        self._process.stdin.write(b"%d\n" % steps)
        return self.reply(cap)

    def end(self):
        """The peak memory of its largest process, in MB."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        _, self._process.returncode, usage = os.wait4(self._process.pid, 0)
        return usage.ru_maxrss / 1024


class Contest:
    """The engines on one problem. `aside(function, ...)` runs what is no engine's work in another
    process, since a child's peak memory counts that of its parent."""

    def __init__(self, name, folder, options, aside, our_compilation):
        self.our_compilation = our_compilation
        self.name, self.folder, self.options, self.aside = name, folder, options, aside
        self.problem = PROBLEMS[name]()
        aside(prepare, self.problem, folder)

    def run(self, engine):
        path, reference = (self.folder / f"{key}.npy" for key in (engine, OURS[0]))
        row = (self._ours if engine in OURS else self._theirs)(engine, path)
        if not row.mixing.shortfall(self.options.ess) <= 1:
            row.faults.append("not converged")
        if path != reference and path.exists() and reference.exists():
            row.gap, allowed = self.aside(convergence.disagreement, path, reference)
            if not row.gap <= allowed:
                row.faults.append("disagrees")
        return row

    def _ours(self, engine, path):
        out = self.folder / engine
        command = ("-m", "bayesbundle", "fit", self.problem.model, self.folder / "data.csv")
        command += ("--engine", engine, "--no-plots", "--seed", self.options.seed)
        usage = python(*command, "--out", out, "--minutes", self.options.cap / 60)
        if not (out / "run.json").exists():
            return Row(faults=[f"failed with status {usage.status}"])
        run = json.loads((out / "run.json").read_text())
        row = Row(self.our_compilation, usage.seconds, megabytes=usage.megabytes)
        if run["finished"]:
            self.aside(convergence.read_posterior, self.problem, out / "posterior.nc", path)
            row.mixing = self.aside(convergence.mixing, path, False)
            row.sampling = run["seconds"]["sample"] + run["seconds"]["verify"]
        row.faults += ["not trusted"] * (not run["trustworthy"])
        row.remarks += ["the solver took over"] * (run["engine"] != engine)
        row.remarks += [f"{run['divergences']} divergent"] * bool(run["divergences"])
        return row

    def _theirs(self, engine, path):
        row, log = Row(), self.folder / f"{engine}.log"
        with log.open("w") as errors:
            peer = PeerProcess(errors, engine, self.name, self.folder, self.options.seed)
            try:
                self._sample(peer, PEERS[engine].ensemble, row, path)
            except BrokenPipeError:
                row = Row(faults=["failed"])
                print(log.read_text()[-2000:], file=sys.stderr)
            finally:
                row.megabytes = peer.end()
        return row

    def _sample(self, peer, ensemble, row, path):
        """In rounds, until the rule holds or the time is up. Checking the rule is not timed."""
        row.compilation = peer.reply()["seconds"]
        cap, row.seconds = row.compilation + self.options.cap, self.options.cap
        steps, parts, sampling, divergences = _FIRST_STEPS, [], 0.0, 0
        while steps and (reply := peer.advance(steps, cap)):
            parts.append((self.folder / "more.npy").rename(path.with_suffix(f".{len(parts)}.npy")))
            sampling, divergences = sampling + reply["seconds"], divergences + reply["divergences"]
            taken = self.aside(join, parts, path)
            row.mixing = self.aside(convergence.mixing, path, ensemble)
            row.seconds, row.sampling = peer.seconds - row.compilation, sampling
            if (shortfall := row.mixing.shortfall(self.options.ess)) <= 1:
                break
            wanted = taken * np.clip(shortfall - 1, _LEAST_GROWTH, _MOST_GROWTH)
            # Half of what the time left allows, since a round that is cut off is lost.
            affordable = (cap - peer.seconds) * taken / sampling / 2
            steps = BLOCK * min(math.ceil(wanted / BLOCK), math.floor(max(affordable, 0) / BLOCK))
        row.remarks += [f"{divergences} divergent"] * bool(divergences)


def prepare(problem, folder):
    columns, header = np.column_stack(list(problem.data.values())), ",".join(problem.data)
    np.savetxt(folder / "data.csv", columns, "%.17g", ",", header=header, comments="")
    np.savez(folder / "data.npz", **problem.data)
    np.savez(folder / "laplace.npz", *problem.laplace())


def join(parts, path):
    draws = np.concatenate([np.load(part) for part in parts], 1)
    np.save(path, draws)
    return draws.shape[1]


def set_up(engines, folder):
    """Finish installing CmdStan, and give the versions."""
    import cmdstanpy

    packages = ("bayesbundle", "numpyro", "diffrax", "jax", "emcee", "numbalsoda", "arviz")
    versions = [f"{name} {importlib.metadata.version(name)}" for name in packages]
    if "stan" in engines:
        stan_model("parameters { real x; } model { x ~ std_normal(); }", folder)
        versions.append("CmdStan " + ".".join(map(str, cmdstanpy.cmdstan_version())))
    return ", ".join(versions)


def figure(x):
    return "" if math.isnan(x) else f"{x:,.{0 if x >= 100 else 1 if x >= 1 else 2}f}"


def show_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def show_header(left, right, last=()):
    show_row(*left, *right, *last)
    print("|" + "---|" * len(left) + "--:|" * len(right) + "---|" * len(last))


def show_result(name, engine, row):
    r_hat, taus = row.mixing.r_hat, row.mixing.taus
    mixed = f"{taus:.0f} τ" if taus else f"{r_hat:.3f}" if r_hat else ""
    before = map(figure, (row.compilation, row.seconds, row.mixing.ess))
    after = map(figure, (row.speed, row.megabytes, row.gap))
    remarks = ", ".join([*(f"**{fault}**" for fault in row.faults), *row.remarks])
    show_row(name, engine, *before, mixed, *after, remarks)


def show_ratios(results):
    """Over 1, the bundle is ahead. Only rows without a fault are compared."""
    show_header(("problem", "bundle against"), ("time", "time with compilation", "ESS/s"))
    for name, rows in results.items():
        (_, ours), *others = rows.items()
        for engine, row in others:
            if not (ours.faults or row.faults):
                whole = (row.seconds + row.compilation) / (ours.seconds + ours.compilation)
                ratios = (row.seconds / ours.seconds, whole, ours.speed / row.speed)
                show_row(name, engine, *map(figure, ratios))


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--ess", type=int, default=1000, help="the least bulk ESS to reach")
    parser.add_argument("--cap", type=float, default=240, help="seconds, besides compilation")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--without", nargs="*", default=[], choices=[*OURS[1:], *PEERS])
    options = parser.parse_args()
    if unknown := set(options.problems) - set(PROBLEMS):
        parser.error(f"there is no problem {unknown.pop()!r}")
    if not 0 < options.ess <= _MOST_ESS:
        parser.error(f"--ess must be from 1 to {_MOST_ESS}")
    return options


def main():
    options, results = parse_options(), {}
    engines = [engine for engine in (*OURS, *PEERS) if engine not in options.without]
    checker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))

    def aside(*call):
        return checker.submit(*call).result()

    with checker, tempfile.TemporaryDirectory() as temporary:
        print(aside(set_up, engines, Path(temporary)), end="\n\n")
        # What installing does, once for all models.
        ours = python("-m", "bayesbundle.native.compile", temporary).seconds
        columns = ("compile, s", "the rest, s", "ESS", "R-hat", "ESS/s", "MB", "gap")
        show_header(("problem", "engine"), columns, ("remarks",))
        for name in options.problems:
            contest = Contest(name, Path(tempfile.mkdtemp(dir=temporary)), options, aside, ours)
            for engine in engines:
                row = results.setdefault(name, {})[engine] = contest.run(engine)
                show_result(name, engine, row)
    print()
    show_ratios(results)


if __name__ == "__main__":
    main()
