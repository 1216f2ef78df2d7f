"""Mean absolute errors on the paper's four systems, as a Markdown table.

    python case_studies/benchmarks/training.py [SYSTEM ...] [--solver] [--neurodiffeq]

Each is trained by the residual method for 5 minutes on all cores, and by the others if asked.
The error is measured here, against a fine RK4 on new random points. The shipped bundles are
solver runs, written by --save bayesbundle/bundle/trained.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from measure import python

import bayesbundle as bb


def three_body(x, y, u, v):
    moon, earth = 0.01 / np.hypot(x - 1, y) ** 3, 0.99 / np.hypot(x, y) ** 3
    return u, v, x - 0.01 + 2 * v - moon * (x - 1) - earth * x, y - 2 * u - (moon + earth) * y


# Rates in terms of the states and then the other inputs, both in the model file's order.
RATES = {
    "oscillator": lambda x, v, k: (v, -k * x),
    "rebound_pendulum": lambda x, v, k, c: (
        v,
        -np.sin(x) + (x < 0) * np.maximum(-k * x - c * v, 0),
    ),
    "fitzhugh_nagumo": lambda v, w, a, b, tau, i: (v - v**3 / 3 - w + i, (v + a - b * w) / tau),
    "three_body": three_body,
}
# The budget's share that is left for measuring the error, which `train` does afterwards.
MEASURING = 0.01


def reference(system, count=300, outputs=200, substeps=200):
    """Inputs by name, times, and the states (points, times, states) by RK4."""
    tables, rng = bb.Model.from_file(system).to_dict(), np.random.default_rng(2024)
    inputs = {name: rng.uniform(*ends, count) for name, ends in tables["ranges"].items()}
    n, h = len(tables["equations"]), tables["time"]["end"] / outputs / substeps
    x, rest = np.array(list(inputs.values())[:n]), list(inputs.values())[n:]

    def f(x):
        return np.array(RATES[system](*x, *rest))

    states = []
    for step in range(1, outputs * substeps + 1):
        a = f(x)
        b = f(x + h / 2 * a)
        c = f(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c))
        if step % substeps == substeps // 2:
            states.append(x.T)
    return inputs, (np.arange(outputs) + 0.5) * substeps * h, np.stack(states, 1)


def cell(error, seconds, cpu_seconds):
    return f"{error:.1e} in {seconds / 60:.1f} min on {cpu_seconds / seconds:.1f} cores"


def ours(system, method, minutes, folder):
    began, cpu_began = time.perf_counter(), time.process_time()
    bundle = bb.train(system, method=method, minutes=minutes * (1 - MEASURING))
    taken = time.perf_counter() - began, time.process_time() - cpu_began
    if folder and method == "solver":
        bundle.save(folder / f"{system}.safetensors")
    inputs, times, truth = reference(system)
    return cell(np.abs(bundle(times, **inputs).numpy() - truth).mean(), *taken)


def neurodiffeq(system, minutes):
    if system != "oscillator":
        return "not run"
    run = python(Path(__file__).with_name("peer_neurodiffeq.py"), minutes)
    return cell(run.last_json()["error"], run.seconds, run.cpu_seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=list(RATES), help=", ".join(RATES))
    parser.add_argument("--minutes", type=float, default=5.0, help="for each run")
    parser.add_argument("--residual", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--solver", action="store_true", help="the solver method too")
    parser.add_argument("--neurodiffeq", action="store_true", help="it too, on the oscillator")
    parser.add_argument("--save", type=Path, help="a folder for the solver method's bundles")
    options = parser.parse_args()
    if unknown := set(options.systems) - set(RATES):
        parser.error(f"unknown systems: {', '.join(unknown)}")
    methods = [name for name in ("residual", "solver", "neurodiffeq") if getattr(options, name)]
    print(f"| system | {' | '.join(methods)} |\n|---|{'--:|' * len(methods)}", flush=True)
    for system in options.systems:
        cells = [
            neurodiffeq(system, options.minutes)
            if method == "neurodiffeq"
            else ours(system, method, options.minutes, options.save)
            for method in methods
        ]
        print(f"| {system} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
