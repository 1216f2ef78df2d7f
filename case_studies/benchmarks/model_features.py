"""What indices, process noise and delays cost.

    python model_features.py [growth | delays]

`growth` times a gradient as a model's cells or noisy steps grow tenfold. `delays` solves Mackey and
Glass's equation beside jitcdde, each at the loosest tolerance that is accurate enough. Both reuse
their compiled solver, as a fit does.
"""

import functools
import sys
import time
import timeit
import warnings

import numpy as np
from measure import python, show

import bayesbundle as bb
from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.noise.filtered import filtered
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.model.model import spec_of
from bayesbundle.ode import solve_kernel
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.solver import make_course, make_solver
from bayesbundle.ode.work_kernel import VALUES

MOST_GROWTH = 12
TIMES = np.linspace(0, 300, 101)[1:]
TOLERANCES = 10 ** -np.arange(2, 12, 0.25)


def cells(n):
    """A front of Fisher's equation, on a line that grows with the cells."""
    growth = "r*c[cell]*(1 - c[cell])"
    model = bb.Model(
        dimensions={"cell": n},
        equations={
            "c[cell]": f"100*D*(c[cell - 1] - 2*c[cell] + c[cell + 1]) + {growth}",
            "c[1]": "100*D*(c[2] - c[1])",
            f"c[{n}]": f"100*D*(c[{n - 1}] - c[{n}])",
        },
        initial={"c[cell]": "c0*(1 + cos(cell/10))/4"},
        priors=dict.fromkeys(("D", "r", "c0"), "LogNormal(0, 1)"),
        observations={"y": "Normal(c[1], 0.1)"},
    )
    return model, {"time": [0.1, 1, 5], "y": [1, 0.5, 0.5]}


def noisy_steps(n):
    model = bb.Model(
        equations={"x": "r*(1 - exp(x)/K)"},
        noise={"x": "0.3*s"},
        initial={"x": 0},
        priors=dict.fromkeys(("r", "K", "s"), "LogNormal(0, 1)"),
        observations={"y": "LogNormal(x, 0.2)"},
    )
    return model, {"time": 1 + np.arange(n), "y": np.random.default_rng(0).lognormal(0, 0.3, n)}


def least_seconds(function):
    return min(timeit.repeat(function, number=1, repeat=30, timer=time.process_time))


def gradient_seconds(model, data):
    evaluator = Evaluator(Density(Coordinates.of(filtered(bind(spec_of(model), data)))))
    points = np.zeros((4, 3))
    assert np.isfinite(evaluator.run(points, True)[0]).all()
    return least_seconds(lambda: evaluator.run(points, True)) / len(points)


def growth():
    for kind, sizes in (("cells", (200, 2000)), ("noisy_steps", (100, 1000))):
        python(__file__, kind, 5)
        small, large = runs = [python(__file__, kind, n) for n in sizes]
        for n, usage in zip(sizes, runs, strict=True):
            show(f"a gradient with {n:,} {kind}", 1e3 * usage.last_json(), "ms")
            show("  the process's memory", usage.megabytes, "MB")
        show("  growth in time", large.last_json() / small.last_json(), "times", most=MOST_GROWTH)
        show("  growth in memory", large.megabytes / small.megabytes, "times", most=MOST_GROWTH)


def delays():
    from jitcdde import jitcdde, t, y

    model = bb.Model(equations={"x": "b*delay(x/(1 + x^10), 17) - 0.1*x"}, initial={"x": 1.2})
    peer = jitcdde([0.2 * y(0, t - 17) / (1 + y(0, t - 17) ** 10) - 0.1 * y(0)], verbose=False)
    peer.compile_C()

    system = spec_of(model).system
    course, solver_for = make_course(system, TIMES, Schedule()), functools.cache(make_solver)

    def ours(rtol):
        out = np.zeros(len(TIMES))
        solve_kernel.solve(solver_for(system, rtol), course, np.array([0.2]), VALUES, out)
        return out

    def theirs(rtol):
        peer.purge_past()
        peer.constant_past([1.2])
        peer.set_integration_parameters(rtol=rtol, atol=rtol / 100)
        # This handles the kink at the start without integrating past the first outputs.
        peer.adjust_diff(1e-9)
        return np.array([peer.integrate(time)[0] for time in TIMES])

    exact = theirs(1e-13)
    show("the two at their tightest differ by", np.abs(ours(1e-12) - exact).max(), "")
    for error in (1e-3, 1e-6):
        seconds = []
        for label, run in (("ours", ours), ("jitcdde", theirs)):
            rtol = next(x for x in TOLERANCES if np.abs(run(x) - exact).max() < error)
            seconds.append(least_seconds(lambda run=run, rtol=rtol: run(rtol)))
            show(f"to an error of {error:g}: {label}", 1e3 * seconds[-1], "ms")
        show("  speed over jitcdde's", seconds[1] / seconds[0], "times", least=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[2:]:
        print(gradient_seconds(*globals()[sys.argv[1]](int(sys.argv[2]))))
    else:
        for part in sys.argv[1:] or ("growth", "delays"):
            globals()[part]()
