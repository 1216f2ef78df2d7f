"""How many compartments does indomethacin need? Three models are compared on real data, by
leave-one-out cross-validation and by their evidence."""

import arviz as az
import pandas as pd

import bayesbundle as bb
from case_studies.options import HERE, run

FOLDER, COMPARTMENTS = HERE / "indomethacin", ("one", "two", "three")


def main(out, quick):
    options = {"draws": 500 if quick else None, "evidence": True, "seed": 1}
    fits = {}
    for name in COMPARTMENTS[:2] if quick else COMPARTMENTS:
        fits[name] = bb.fit(FOLDER / f"{name}.toml", FOLDER / "data.csv", **options)
        print(f"\n{name}\n{fits[name]}")
        figure = bb.plot_fit(fits[name], groups=[1] if quick else None)
        figure.savefig(out / f"{name}.png", dpi=110)

    loo = az.compare({name: posterior.to_arviz() for name, posterior in fits.items()})
    runs = pd.DataFrame({name: posterior.run for name, posterior in fits.items()}).T
    # The sign of ArviZ's difference depends on its version.
    table = pd.DataFrame({"loo_behind": loo["elpd_diff"].abs(), "loo_behind_se": loo["dse"]})
    table = table.join(runs[["log_evidence", "log_evidence_se"]].astype(float)).loc[list(fits)]
    print(f"\n{table.round(2).to_string()}")
    if not quick:
        names = ["typical_C0", "typical_k10", "sigma"]
        bb.plot_corner(fits, names=names).savefig(out / "corner.png", dpi=110)
    return fits, table


if __name__ == "__main__":
    run(main, "model_choice")
