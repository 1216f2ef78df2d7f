"""The paper's rebound pendulum: simulated angles, fitted through the shipped bundle."""

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import bayesbundle as bb
from case_studies.options import run

TRUTH = {"theta0": 0.7, "omega0": 0.05, "k": 3.5, "c": 0.6}
NOISE = 0.03


def runge_kutta(t, theta0, omega0, k, c):
    def rates(_, x):
        return [x[1], -np.sin(x[0]) + (x[0] < 0) * max(-k * x[0] - c * x[1], 0)]

    return solve_ivp(rates, (0, 10), [theta0, omega0], t_eval=t, rtol=1e-10, atol=1e-12).y[0]


def main(out, quick):
    tables, bundle = (
        bb.Model.from_file("rebound_pendulum").to_dict(),
        bb.Bundle.load("rebound_pendulum"),
    )
    priors = {name: f"Uniform({low}, {high})" for name, (low, high) in bundle.ranges.items()}
    model = bb.Model(**tables, priors=priors, observations={"angle": f"Normal(theta, {NOISE})"})
    t = np.linspace(0.25, 10, 40)
    data = {"time": t, "angle": np.random.default_rng(1).normal(runge_kutta(t, **TRUTH), NOISE)}

    best = bb.find_map(model, data, bundle=bundle, starts=8 if quick else None)
    posterior = bb.fit(model, data, bundle=bundle, draws=500 if quick else None, seed=1)
    print(f"{best}\n\n{posterior}")

    figure, fine = Figure(figsize=(7, 3.6), layout="constrained"), np.linspace(0, 10, 400)
    ax = figure.add_subplot(xlabel="time", ylabel="angle")
    ax.errorbar(t, data["angle"], NOISE, fmt="o", color="0.2", markersize=3, label="simulated data")
    ax.plot(
        fine,
        runge_kutta(fine, **best.parameters),
        "C3",
        linewidth=3,
        alpha=0.5,
        label="Runge-Kutta",
    )
    ax.plot(
        fine, bundle(fine, **best.parameters)[:, 0], "C0", linewidth=1, label="bundle at the MAP"
    )
    ax.legend()
    figure.savefig(out / "map.png", dpi=130)
    bb.plot_corner(posterior, truths=TRUTH).savefig(out / "corner.png", dpi=130)
    return posterior


if __name__ == "__main__":
    run(main, "rebound_pendulum")
