"""A PEtab problem as it is: a receptor at three doses, seen on two gels and by flow cytometry."""

import bayesbundle as bb
from case_studies.options import HERE, run

# What the measurements were simulated with, by SciPy.
TRUTH = {
    **{"k_bind": 0.08, "k_off": 0.25, "k_int": 0.06, "k_return": 0.01, "basal": 0.05},
    **{"k_phos": 0.9, "k_dephos": 0.35, "scale_gel1": 40, "scale_gel2": 130, "sd_blot": 0.05},
}


def main(out, quick):
    posterior = bb.fit(HERE / "receptor" / "problem.yaml", draws=500 if quick else None)
    print(posterior)
    bb.plot_fit(posterior).savefig(out / "fit.png", dpi=110)
    if not quick:
        bb.plot_corner(posterior, truths=TRUTH).savefig(out / "corner.png", dpi=90)
        bb.write_report(posterior, out / "report.html")
    return posterior


if __name__ == "__main__":
    run(main, "petab_problem")
