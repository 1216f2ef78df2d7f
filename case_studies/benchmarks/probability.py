"""The chance that a low orbit dips under a radius after ten turns, beside plain sampling.

python case_studies/benchmarks/probability.py
"""

import time

from measure import show
from orbit import NAMES, TEN_TURNS, low_orbit

import bayesbundle as bb

# Plain sampling is timed on so many draws, and scaled to the 100 hits that give 10%.
TIMED, HITS = 2**14, 100


def main():
    orbit, start = low_orbit()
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
