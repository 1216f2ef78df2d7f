"""The oscillator: the paper's small networks against RK4 and Euler by operations, and against
lookup tables by memory. Each network is trained with the paper's loss and with the default.

The error is the paper's: the mean of those in x and v, over random points. RK4 and Euler take a
fixed number of steps to each point's time. A network's count has its weights and one operation for
each tanh, and leaves out the scaling of its inputs and outputs. A table holds two 4-byte numbers a
cell, with no interpolation. The presets paper-oscillator-4 to paper-oscillator-32 have the paper's
own, far longer schedules.
"""

import warnings

import numpy as np
from matplotlib.figure import Figure

import bayesbundle as bb
from case_studies.options import run

LOW, HIGH = np.array([-1, -1, 0.5, 0]), np.array([1, 1, 2, 2 * np.pi])
# Floating-point operations in one step of this two-state system.
STEP_COST = {"Euler": 5, "RK4": 30}
# The paper weighs all times alike here, and samples from just before the start.
LOSSES = {"paper's loss": {"loss": "plain", "lead": 0.01}, "default loss": {}}
STEPS, QUICK_STEPS = 3000, 600


def exact(x0, v0, k, t):
    w = np.sqrt(k)
    return np.stack(
        [x0 * np.cos(w * t) + v0 / w * np.sin(w * t), v0 * np.cos(w * t) - x0 * w * np.sin(w * t)]
    )


def stepped(method, count, x0, v0, k, t):
    x, h = np.stack([x0, v0]), t / count

    def f(x):
        return np.stack([x[1], -k * x[0]])

    for _ in range(count):
        a = f(x)
        if method == "RK4":
            b = f(x + h / 2 * a)
            c = f(x + h / 2 * b)
            a = (a + 2 * b + 2 * c + f(x + h * c)) / 6
        x = x + h * a
    return x


def looked_up(divisions, points):
    """The entry at the centre of each point's cell."""
    cells = np.floor((points - LOW) / (HIGH - LOW) * divisions)
    return exact(*(LOW + (cells + 0.5) / divisions * (HIGH - LOW)).T)


def by_network(width, steps, options, points):
    network = {"width": width, "depth": 2, "activation": "tanh", "skip": False}
    # The smallest networks are meant to be poor.
    with warnings.catch_warnings(action="ignore", category=bb.UntrustworthyWarning):
        bundle = bb.train("oscillator", method="residual", steps=steps, **network, **options)
    # A bundle gives every time for every input, and only the diagonal is wanted.
    parts = [
        bundle(t, x0=x0, v0=v0, k=k).diagonal().numpy()
        for x0, v0, k, t in (part.T for part in np.split(points, len(points) // 100))
    ]
    return np.hstack(parts)


def main(out, quick):
    points = np.random.default_rng(0).uniform(LOW, HIGH, (200 if quick else 5000, 4))
    truth, widths = exact(*points.T), np.array([16] if quick else [4, 8, 16, 32])
    figure, found = Figure(figsize=(10, 4.4), layout="constrained"), {}
    work, memory = figure.subplots(1, 2)

    def show(ax, label, colour, costs, answers):
        """The error of a point is the paper's: the mean of those in x and v."""
        errors = np.abs(np.array(answers) - truth).mean(1)
        ax.loglog(costs, errors.mean(1), "o-", color=colour, label=label)
        band = np.quantile(errors, [0.05, 0.95], axis=1)
        ax.fill_between(costs, *band, color=colour, alpha=0.15, linewidth=0)
        unit = ax.get_xlabel()
        found[label, unit] = means = dict(zip(costs.tolist(), errors.mean(1), strict=True))
        print(f"{label}, by {unit}: " + ", ".join(f"{e:.2g} at {c:,}" for c, e in means.items()))

    work.set(xlabel="operations", ylabel="absolute error: mean and 90% band")
    memory.set(xlabel="bytes")
    # A weight is a product and a sum, and four bytes. A tanh counts as one operation.
    weights = 5 * widths + (widths + 1) * widths + (widths + 1) * 2
    for (label, options), colour in zip(LOSSES.items(), ("C0", "C1"), strict=True):
        steps = QUICK_STEPS if quick else STEPS
        answers = [by_network(int(width), steps, options, points) for width in widths]
        show(work, label, colour, 2 * weights + 2 * widths, answers)
        show(memory, label, colour, 4 * weights, answers)
    for method, colour, powers in (("RK4", "C2", range(2, 7)), ("Euler", "C3", range(4, 11))):
        counts = 2 ** np.array(powers)
        answers = [stepped(method, n, *points.T) for n in counts]
        show(work, method, colour, STEP_COST[method] * counts, answers)
    divisions = 2 ** np.arange(1, 11)
    show(memory, "lookup table", "C4", 8 * divisions**4, [looked_up(n, points) for n in divisions])
    # Steps are tiny at early times, and RK4's band would squash the rest of the plot.
    work.set_ylim(1e-7, 3)
    work.legend(loc="lower left")
    memory.legend(loc="upper right")
    figure.savefig(out / "efficiency.png", dpi=120)
    return found


if __name__ == "__main__":
    run(main, "efficiency")
