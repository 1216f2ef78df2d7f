"""Mean absolute errors on the paper's four systems, each trained on one core.

    python case_studies/benchmarks/training.py [RUN ...] [--save FOLDER]

A run is SYSTEM:residual, SYSTEM:solver or oscillator:neurodiffeq; by default all are made.
The error is measured here, against a fine RK4 on new random points. The shipped bundles are the
solver runs, saved into bayesbundle/bundle/trained.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from measure import python, show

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
# run: (minutes, target)
RUNS = {
    "oscillator:solver": (3, 1e-5),
    "rebound_pendulum:solver": (3, 2e-4),
    "fitzhugh_nagumo:solver": (5, 3e-4),
    "three_body:solver": (5, 1e-5),
    "oscillator:residual": (2, 5e-4),
    "rebound_pendulum:residual": (2, 3e-3),
    "fitzhugh_nagumo:residual": (10, 5e-3),
    "three_body:residual": (10, 2e-2),
    "oscillator:neurodiffeq": (2, 0),
}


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", default=list(RUNS))
    parser.add_argument("--save", type=Path)
    options, errors = parser.parse_args(), {}
    for run in options.runs:
        (system, method), (minutes, target) = run.split(":"), RUNS[run]
        if method == "neurodiffeq":
            errors[run] = python(
                Path(__file__).with_name("peer_neurodiffeq.py"), minutes
            ).last_json()["error"]
            show(f"{run}, {minutes} min", errors[run], "")
            continue
        began = time.perf_counter()
        # Measuring the error takes a few seconds, which count too.
        bundle = bb.train(system, method=method, minutes=minutes - 0.1)
        taken = (time.perf_counter() - began) / 60
        inputs, times, truth = reference(system)
        errors[run] = np.abs(bundle(times, **inputs).numpy() - truth).mean()
        show(f"{run}, {taken:.1f} min", errors[run], "", most=target)
        if options.save and method == "solver":
            bundle.save(options.save / f"{system}.safetensors")
    if {"oscillator:neurodiffeq", "oscillator:residual"} <= errors.keys():
        ratio = errors["oscillator:neurodiffeq"] / errors["oscillator:residual"]
        show("neurodiffeq's error over ours", ratio, "times", least=10)


if __name__ == "__main__":
    main()
