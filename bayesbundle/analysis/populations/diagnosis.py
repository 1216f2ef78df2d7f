"""A fit's records and exposures together, as the `diagnose` command writes them."""

from bayesbundle.analysis.answer import Answer, fitted_model, run_record
from bayesbundle.analysis.populations.doses import dosing_of
from bayesbundle.analysis.populations.exposure import exposure, is_curve
from bayesbundle.analysis.populations.records import records
from bayesbundle.posterior.posterior import Posterior
from bayesbundle.verdict.findings import Finding, Severity


def diagnosis_of(posterior: Posterior, start: float | None, end: float | None, seed: int) -> Answer:
    """Its summary describes each column's residuals. There are exposures if there are doses, or if
    a span is given."""
    _, dataset = fitted_model(posterior, "diagnose")
    tables, spec = {"records": records(posterior, seed=seed)}, dataset.spec
    is_dosed = any(len(x.times) for x in dosing_of(dataset))
    if (start, end) != (None, None) or (
        is_dosed and any(is_curve(spec, x) for x in spec.observations)
    ):
        tables["exposure"] = exposure(posterior, start=start, end=end)
    rows = (row for table in tables.values() for row in table.attrs["run"]["findings"])
    findings = dict.fromkeys(Finding(x["code"], Severity(x["severity"]), x["text"]) for x in rows)
    figures = {
        f"{key}_{name}": (key, how)
        for key in ("IWRES", "NPDE")
        for name, how in (("mean", "mean"), ("sd", "std"))
    }
    summary = tables["records"].groupby("column", sort=False).agg(records=("DV", "size"), **figures)
    run = run_record("diagnose", findings, model=spec.source, seed=int(seed))
    return Answer(run, {"summary": summary, **tables}, spec.as_written)
