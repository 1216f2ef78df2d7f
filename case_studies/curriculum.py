"""FitzHugh-Nagumo trained on its residual in equal time: the paper's loss without and with its
curriculum, and the default loss. Each is drawn over the nullclines."""

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import bayesbundle as bb
from case_studies.options import run

RECIPES = {
    "paper's loss, no curriculum": {"loss": "plain", "decay": "annealed"},
    "paper's loss, curriculum": {"loss": "plain", "decay": "horizon", "curriculum": True},
    "default loss": {},
}
A, B, TAU, CURRENTS = 0.7, 0.6, 12.5, (0.72, 0.8, 0.88)


def draw(ax, bundle):
    t, v = np.linspace(0, 100, 1500), np.linspace(-2.4, 2.4, 200)
    ax.plot(v, (v + A) / B, "k", linewidth=0.6)
    for current in CURRENTS:

        def rates(_, x, current=current):
            return [x[0] - x[0] ** 3 / 3 - x[1] + current, (x[0] + A - B * x[1]) / TAU]

        ax.plot(v, v - v**3 / 3 + current, "k", linewidth=0.6)
        ax.plot(*solve_ivp(rates, (0, 100), [0, 0], t_eval=t, rtol=1e-8).y, "C3", linewidth=1.5)
        ax.plot(*bundle(t, v0=0, w0=0, a=A, b=B, tau=TAU, I=current).T, "C0", linewidth=0.9)
    ax.set(xlim=(-2.4, 2.4), ylim=(-0.4, 2.1), xlabel="v", ylabel="w")


def main(out, quick):
    figure, errors = Figure(figsize=(12, 4), layout="constrained"), {}
    for ax, (title, options) in zip(figure.subplots(1, 3), RECIPES.items(), strict=True):
        budget = {"steps": 20} if quick else {"minutes": 2}
        bundle = bb.train("fitzhugh_nagumo", method="residual", **budget, **options)
        errors[title] = np.mean([error["mean"] for error in bundle.error.values()])
        print(f"{title}: mean absolute error {errors[title]:.2g}", flush=True)
        draw(ax, bundle)
        ax.set_title(f"{title}: error {errors[title]:.2g}")
    figure.suptitle("Runge-Kutta in red, bundle in blue, nullclines in black")
    figure.savefig(out / "nullclines.png", dpi=110)
    return errors


if __name__ == "__main__":
    run(main, "curriculum")
