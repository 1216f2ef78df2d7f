"""How reading, compiling, solving and memory grow with the number of states.

The system is a stiff reaction-diffusion chain in which every rate also reads the sum of all states.
"""

import sys
import time

import numpy as np
from measure import python, show

import bayesbundle as bb
from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.model.model import spec_of

SIZES, SMALLEST = (250, 500, 1000, 2000), 40


def chain(n):
    x = [f"x{i}" for i in range(n)]
    sides = zip([x[0], *x], x, [*x[1:], x[-1]], strict=False)
    sums = {f"sum{i}": " + ".join(x[i : i + 100]) for i in range(0, n, 100)}
    return bb.Model(
        equations={b: f"1e3*D*({a} - 2*{b} + {c}) + r*{b}*(1 - {b} - mean)" for a, b, c in sides},
        initial={key: f"x_0*{1 + np.cos(i / 10):.3f}" for i, key in enumerate(x)},
        definitions=sums | {"mean": f"({' + '.join(sums)})/{n}"},
        priors=dict.fromkeys(("D", "r", "x_0"), "LogNormal(0, 1)"),
        observations={"y": "Normal(x0, 0.1)"},
    )


def measure(n):
    began = time.perf_counter()
    dataset = bind(spec_of(chain(n)), {"time": [0.1, 1, 5], "y": [1, 0.5, 0.5]})
    evaluator, point = Evaluator(Density(Coordinates.of(dataset))), np.zeros((1, 3))
    seconds = []
    for with_gradient in (True, False, True):
        assert np.isfinite(evaluator.run(point, with_gradient)[0]).all()
        seconds.append(time.perf_counter() - began)
        began = time.perf_counter()
    return seconds


def main():
    python(__file__, SMALLEST)
    base = python(__file__, SMALLEST).megabytes
    for n in SIZES:
        usage = python(__file__, n)
        first, value, gradient = usage.last_json()
        show(f"{n:,} states: read, compile and solve", first, "s")
        show("  log likelihood", 1e3 * value, "ms")
        show("  gradient", 1e3 * gradient, "ms")
        show(f"  memory beyond that of {SMALLEST} states", usage.megabytes - base, "MB")


if __name__ == "__main__":
    if sys.argv[1:]:
        # Kernels load first, so that they are not counted.
        measure(SMALLEST)
        print(measure(int(sys.argv[1])))
    else:
        main()
