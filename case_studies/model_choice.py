"""Choosing between two epidemic models for a real outbreak, by leave-one-out cross-validation."""

import arviz as az

import bayesbundle as bb
from case_studies.options import HERE, run


def main(out, quick):
    fits = {}
    for name in ("sir", "staged"):
        files = (HERE / "outbreak" / f"{name}.toml", HERE / "outbreak" / "data.csv")
        fits[name] = bb.fit(*files, draws=500 if quick else None, seed=1)
        print(f"\n{name}\n{fits[name]}")
        bb.plot_fit(fits[name]).savefig(out / f"{name}.png")
    table = az.compare({name: posterior.to_arviz() for name, posterior in fits.items()})
    print(table.to_string())
    bb.plot_corner(fits, names=["R0", "gamma", "N"]).savefig(out / "corner.png")
    return table


if __name__ == "__main__":
    run(main, "model_choice")
