"""The chance that a low orbit dips under a radius after ten turns, beside plain sampling.

python case_studies/benchmarks/probability.py
"""

import time

import numpy as np
import torch
import torch.distributions as td
from measure import show

import bayesbundle as bb

NAMES, TEN_TURNS = tuple(f"{x}0" for x in "xyzuvw"), 58285.0
# Plain sampling is timed on so many draws, and scaled to the 100 hits that give 10%.
TIMED, HITS = 2**14, 100


def pull(axis, n):
    return f"-398600.4418*{axis}/r^3*(1 + k*({n} - 5*z^2/r^2))"


def main():
    orbit = bb.Model(
        equations={
            "x": "u",
            "y": "v",
            "z": "w",
            "u": pull("x", 1),
            "v": pull("y", 1),
            "w": pull("z", 3),
        },
        initial=dict(zip("xyzuvw", NAMES, strict=True)),
        definitions={"r": "sqrt(x^2 + y^2 + z^2)", "k": "1.5*1.08263e-3*6378.137^2/r^2"},
    )
    mean = torch.tensor([7000, 0, 0, 0, 7.546 * np.cos(0.9), 7.546 * np.sin(0.9)])
    sds = torch.tensor([0.1] * 3 + [1e-3] * 3).double()
    start = {NAMES: td.MultivariateNormal(mean, torch.diag(sds**2))}
    began = time.perf_counter()
    found = bb.probability(orbit, "r < 6999.22", TEN_TURNS, inputs=start)
    seconds = time.perf_counter() - began
    print(found.verdict, f"It took {found.run['solves']:,} solves.")
    show("probability", seconds, "s", most=10)
    show("  its standard error", 100 * found.standard_error / found.value, "%", most=10)
    began, points = time.perf_counter(), start[NAMES].sample((TIMED,))
    bb.solve(orbit, TEN_TURNS, rtol=found.run["rtol"], **dict(zip(NAMES, points.T, strict=True)))
    plain = (time.perf_counter() - began) * HITS / found.value / TIMED
    show("plain sampling to 10%, scaled up from a part", plain, "s")
    show("  the one over the other", plain / seconds, "times", least=30)


if __name__ == "__main__":
    main()
