"""Theophylline in 12 subjects: one bundle, a hierarchy, and a plot for each subject."""

import numpy as np
from matplotlib.figure import Figure

import bayesbundle as bb
from case_studies.options import HERE, run


def main(out, quick):
    folder = HERE / "theophylline"
    posterior = bb.fit(folder / "model.toml", folder / "data.csv", draws=1000 if quick else None)
    print(posterior)
    bb.plot_fit(posterior).savefig(out / "subjects.png", dpi=110)
    bb.plot_corner(posterior).savefig(out / "corner.png", dpi=110)

    figure = Figure(figsize=(8, 4), layout="constrained")
    subjects = np.arange(1, 13)
    titles = {"ka": "absorption rate (1/h)", "Cl": "clearance (L/h/kg)"}
    for ax, (name, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        low, middle, high = np.quantile(posterior[name], [0.05, 0.5, 0.95], axis=(0, 1))
        ax.errorbar(middle, subjects, xerr=[middle - low, high - middle], fmt="o")
        ax.set(xlabel=f"{title}, 90% interval", yticks=subjects)
    figure.axes[0].set(xscale="log", ylabel="subject")
    figure.savefig(out / "parameters.png", dpi=110)
    return posterior


if __name__ == "__main__":
    run(main, "subjects")
