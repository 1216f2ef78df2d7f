"""What the benchmarks share: running a process for its time and memory, and printing rows."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

CASES = Path(__file__).parent.parent


@dataclass(frozen=True)
class Usage:
    seconds: float
    megabytes: float
    status: int
    output: str
    cpu_seconds: float

    def last_json(self) -> dict:
        return json.loads(self.output.strip().splitlines()[-1])


def python(*arguments: object, **environment: str) -> Usage:
    """Run Python in a process of its own. The memory is the peak of its largest process."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        env={**os.environ, **environment},
    )
    output = process.stdout.read() if process.stdout else ""
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    seconds, cpu_seconds = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    return Usage(seconds, usage.ru_maxrss / 1024, process.returncode, output, cpu_seconds)


def show(what: str, value: float, unit: str, least: float = 0, most: float = 0) -> None:
    """One figure, beside its target if it has one."""
    met = value >= least if least else value <= most
    target = f"target {'≥' if least else '≤'} {least or most:g}: {'met' if met else 'MISSED'}"
    figure = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    print(f"{what:<58}{figure:>10} {unit:<7}{target if least or most else ''}", flush=True)
