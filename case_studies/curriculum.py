"""FitzHugh-Nagumo trained on its residual for equal steps: the paper's loss without and with its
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
SOLVED, LEARNT = {"color": "C3", "linewidth": 2.5, "alpha": 0.5}, {"color": "C0", "linewidth": 1}
TIMES = np.linspace(0, 100, 1500)
# The quick budget is only enough for the first spike, which peaks before time 5.
FULL, QUICK, FIRST_SPIKE = {"steps": 4000}, {"steps": 400, "batch": 768}, TIMES <= 5


def runge_kutta(current):
    def rates(_, x):
        return [x[0] - x[0] ** 3 / 3 - x[1] + current, (x[0] + A - B * x[1]) / TAU]

    return solve_ivp(rates, (0, 100), [0, 0], t_eval=TIMES, rtol=1e-8, atol=1e-8).y


def draw(plane, series, paths, exact):
    v = np.linspace(-2.4, 2.4, 200)
    plane.plot(v, (v + A) / B, "k", linewidth=0.6, label="nullclines")
    for current, solved, learnt in zip(CURRENTS, exact, paths, strict=True):
        plane.plot(v, v - v**3 / 3 + current, "k", linewidth=0.6)
        for path, label, style in ((solved, "Runge-Kutta", SOLVED), (learnt, "bundle", LEARNT)):
            plane.plot(*path, **style, label=label)
            if current == CURRENTS[1]:
                series.plot(TIMES, path[0], **style)
    plane.set(xlim=(-2.4, 2.4), ylim=(-0.4, 2.1), xlabel="v", ylabel="w")
    series.set(ylim=(-2.4, 2.4), xlabel="time", ylabel=f"v at I = {CURRENTS[1]}")


def main(out, quick):
    figure, errors = Figure(figsize=(12, 6), layout="constrained"), {}
    recipes = list(RECIPES.items())[1 if quick else 0 :]
    columns = figure.subplots(2, len(recipes), height_ratios=(2, 1)).T
    exact = np.array([runge_kutta(current) for current in CURRENTS])
    for (plane, series), (title, options) in zip(columns, recipes, strict=True):
        bundle = bb.train(
            "fitzhugh_nagumo", method="residual", **(QUICK if quick else FULL), **options
        )
        paths = bundle(TIMES, v0=0, w0=0, a=A, b=B, tau=TAU, I=list(CURRENTS)).mT.numpy()
        whole = np.mean([error["mean"] for error in bundle.error.values()])
        first = np.abs(paths - exact)[..., FIRST_SPIKE].mean()
        errors[title] = {"whole": whole, "first spike": first}
        print(f"{title}: mean absolute error {whole:.2g}, and {first:.2g} in the first spike")
        draw(plane, series, paths, exact)
        plane.set_title(f"{title}: error {whole:.2g}")
    figure.legend(
        handles=plane.get_legend_handles_labels()[0][:3], loc="outside upper center", ncols=3
    )
    figure.savefig(out / "nullclines.png", dpi=110)
    return errors


if __name__ == "__main__":
    run(main, "curriculum")
