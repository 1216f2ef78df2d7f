"""Asteroid trajectories at five times: through a bundle, our solver, and torchdiffeq."""

import json
import sys
import tempfile
import time

import numpy as np
from measure import CASES, python, show

import bayesbundle as bb

sys.path.insert(0, str(CASES.parent))
from case_studies.asteroid import TIMES, model

MILLION = 1_000_000


def timed(work):
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def one_run(path, draws):
    """In a process of its own, for its memory. Imports and loading kernels are left out."""
    bb.propagate(model(), TIMES, bundle=path, draws=1000)
    seconds, result = timed(lambda: bb.propagate(model(), TIMES, bundle=path, draws=draws))
    assert not result.run["notes"]
    print(json.dumps({"seconds": seconds, "error": result.run["error"]}))


def at_equal_accuracy(solve, truth, allowed):
    """Seconds per million trajectories, at the loosest tolerance that is as accurate."""
    for rtol in 10.0 ** -np.arange(3, 10, 0.5):
        seconds, states = timed(lambda rtol=rtol: solve(rtol))
        if np.max(np.sqrt(np.mean((states - truth) ** 2, 0)) / truth.std(0)) <= allowed:
            return seconds * MILLION / len(truth)
    raise SystemExit("no tolerance was accurate enough")


def by_torchdiffeq(starts, rtol):
    import torch
    from torchdiffeq import odeint

    def rates(_, state):
        x, y, u, v = state
        moon, earth = 0.01 / torch.hypot(x - 1, y) ** 3, 0.99 / torch.hypot(x, y) ** 3
        return torch.stack(
            [u, v, x - 0.01 + 2 * v - moon * (x - 1) - earth * x, y - 2 * u - (moon + earth) * y]
        )

    times = torch.tensor([0.0, *TIMES], dtype=torch.float64)
    return (
        odeint(rates, torch.tensor(starts.T.copy()), times, rtol=rtol, atol=rtol)[1:]
        .permute(2, 0, 1)
        .numpy()
    )


def main():
    from bayesbundle.model.model import spec_of
    from bayesbundle.ode.solver import solve

    bb.propagate(model(), TIMES, engine="solver", draws=100)
    seconds, first = timed(lambda: bb.propagate(model(), TIMES))
    show("training a bundle for the paper's box", seconds, "s")
    with tempfile.TemporaryDirectory() as folder:
        first.bundle.save(f"{folder}/b")
        small, large = (python(__file__, f"{folder}/b", draws) for draws in (MILLION, 10 * MILLION))
    ours, error = small.last_json()["seconds"], small.last_json()["error"]
    show("1,000,000 trajectories, with statistics", ours, "s", most=5)
    show("  the whole process", small.seconds, "s")
    show("  memory", small.megabytes, "MB", most=1024)
    show("  largest rms error over the spread", 100 * error, "%")
    show("10,000,000 trajectories, time", large.last_json()["seconds"] / ours, "times", most=11)
    show("  memory", large.megabytes / small.megabytes, "times", most=1.1)
    system, starts = (
        spec_of(model()).system,
        np.column_stack([first.inputs[k] for k in first.bundle.inputs]),
    )
    truth = solve(system, TIMES, starts).states
    rivals = {
        "our solver": lambda rtol: solve(system, TIMES, starts, rtol=rtol).states,
        "torchdiffeq": lambda rtol: by_torchdiffeq(starts, rtol),
    }
    for name, rival in rivals.items():
        show(
            f"{name} at equal accuracy, without statistics",
            at_equal_accuracy(rival, truth, error) / ours,
            "times",
        )


if __name__ == "__main__":
    one_run(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
