"""The oscillator: small networks against RK4 and Euler by operations, and against lookup tables
by memory."""

import numpy as np
from matplotlib.figure import Figure

import bayesbundle as bb
from case_studies.options import run

LOW, HIGH = np.array([-1, -1, 0.5, 0]), np.array([1, 1, 2, 2 * np.pi])
# Floating-point operations in one step of this two-state system.
STEP_COST = {"Euler": 5, "RK4": 30}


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


def by_network(width, steps, points):
    options = {"width": width, "depth": 2, "activation": "tanh", "skip": False}
    bundle = bb.train("oscillator", method="residual", steps=steps, **options)
    x = bundle(points[:, 3], x0=points[:, 0], v0=points[:, 1], k=points[:, 2])
    return x.diagonal().numpy()


def main(out, quick):
    points = np.random.default_rng(0).uniform(LOW, HIGH, (100 if quick else 600, 4))
    truth, widths = exact(*points.T), np.array([4, 8, 16, 32])
    figure = Figure(figsize=(10, 4), layout="constrained")
    work, memory = figure.subplots(1, 2, sharey=True)

    def show(ax, label, costs, answers):
        errors = np.abs(np.array(answers) - truth).mean(1)
        (line,) = ax.loglog(costs, errors.mean(1), "o-", label=label)
        ax.fill_between(
            costs, *np.quantile(errors, [0.05, 0.95], axis=1), color=line.get_color(), alpha=0.15
        )
        print(
            f"{label}: "
            + ", ".join(f"{e:.2g} at {c:,}" for c, e in zip(costs, errors.mean(1), strict=True))
        )
        return errors.mean(1)

    answers = [by_network(int(width), 40 if quick else 3000, points) for width in widths]
    weights = 5 * widths + (widths + 1) * widths + (widths + 1) * 2
    errors = show(work, "network", 2 * weights + 2 * widths, answers)
    show(memory, "network", 4 * weights, answers)
    for method, counts in (("RK4", 2 ** np.arange(2, 7)), ("Euler", 2 ** np.arange(4, 10))):
        show(
            work,
            method,
            STEP_COST[method] * counts,
            [stepped(method, n, *points.T) for n in counts],
        )
    divisions = 2 ** np.arange(2, 10)
    show(memory, "lookup table", 8 * divisions**4, [looked_up(n, points) for n in divisions])
    work.set(xlabel="floating-point operations", ylabel="absolute error: mean and 90% band")
    memory.set(xlabel="bytes")
    work.legend()
    memory.legend()
    figure.savefig(out / "efficiency.png", dpi=120)
    return errors


if __name__ == "__main__":
    run(main, "efficiency")
