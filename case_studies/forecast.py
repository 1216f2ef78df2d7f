"""A forecast from the first days of a real outbreak, beside what then happened."""

import numpy as np
import pandas as pd

import bayesbundle as bb
from case_studies.options import HERE, run

KNOWN_DAYS = 10


def main(out, quick):
    model = bb.Model.from_file(HERE / "outbreak" / "staged.toml")
    data = pd.read_csv(HERE / "outbreak" / "data.csv", comment="#")
    early, late = data[:KNOWN_DAYS], data[KNOWN_DAYS:]
    posterior = bb.fit(model, early, draws=1000 if quick else None, seed=1)
    # The fit's bundle ends with the data, and a few thousand solves cost less than a new one.
    forecast = bb.propagate(model, late["time"], inputs=posterior, engine="solver")
    print(f"{posterior}\n\n{forecast.verdict}", *forecast.run["notes"], sep="\n")

    # The forecast is of the expected number ill. Counts scatter around that.
    counts = np.random.default_rng(0).poisson(forecast["I"].clip(0))
    low, high = np.quantile(counts, [0.05, 0.95], axis=0)
    covered = int(late["ill"].between(low, high).sum())
    print(f"{covered} of the {len(late)} later counts fall in their 90% forecast intervals.")

    figure = bb.plot_fan(forecast, names=["I"])
    (ax,) = figure.axes
    ax.vlines(late["time"], low, high, color="0.7", zorder=0, label="90% of forecast counts")
    ax.plot(early["time"], early["ill"], "ko", label="fitted")
    ax.plot(late["time"], late["ill"], "o", color="C3", label="what then happened")
    ax.set(xlabel="day", ylabel="people ill", xticks=range(0, 22, 3))
    ax.legend(*(part[3:] for part in ax.get_legend_handles_labels()), frameon=False)
    figure.savefig(out / "forecast.png", dpi=130)
    return covered


if __name__ == "__main__":
    run(main, "forecast")
