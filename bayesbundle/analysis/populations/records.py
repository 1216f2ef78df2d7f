"""`records`: each observation with its predictions and residuals."""

from typing import Any

import numpy as np

from bayesbundle.analysis.answer import fitted_model, run_record, with_verdict
from bayesbundle.analysis.populations.doses import dosing_of, times_after_dose
from bayesbundle.analysis.populations.npde import SIMULATIONS_A_CELL, npde
from bayesbundle.analysis.populations.studies import check_plain, predictions, simulated_studies
from bayesbundle.data import cells
from bayesbundle.dataset.dataset import LIMIT
from bayesbundle.posterior.posterior import Posterior
from bayesbundle.runtime.errors import check_count
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.runtime.types import PathLike
from bayesbundle.verdict.analysis import check_records

# So many studies are simulated, or more for a group with many cells, up to the second figure.
_STUDIES = (1000, 5000)
_SIGNS = {cells.EXACT: "", cells.ABOVE: ">"}


def records(posterior: Posterior | PathLike, *, seed: int = 0) -> Any:
    """Return a table with a row for each observation, as a pharmacologist's diagnostic plots need.

    Args:
        posterior: A fit, or its folder.
        seed: Seeds the simulations for the NPDE.

    Returns:
        A DataFrame: `group`, `time`, `time_after_dose`, `column`, the value `DV` and any `limit`.
        `PRED` is the prediction for a typical group with the same doses and covariates, and `IPRED`
        that for the group itself, each a posterior median. `RES` and `IRES` are `DV` less those.
        `IWRES` is the residual in sds of the noise. If the model holds, `NPDE` is standard normal.
        The `attrs` hold the `verdict`, and whether it is `trustworthy`.
    """
    import pandas as pd

    check_count("seed", seed, 0)
    (result, dataset), rng = fitted_model(posterior, "records"), np.random.default_rng(seed)
    check_plain(dataset, "a table of records")
    largest = np.bincount(np.concatenate([x.group for x in dataset.series])).max()
    count = int(np.clip(2 * SIMULATIONS_A_CELL * largest, *_STUDIES))
    with one_blas_thread():
        typical, own = (predictions(result, dataset, x) for x in (True, False))
        studies = simulated_studies(result, dataset, count, rng)
        errors = npde(dataset, studies, rng)
    dosing, parts = dosing_of(dataset), []
    for series in (x for x in dataset.series if x.column in errors):
        key, limits = series.column, series.data[LIMIT]
        exact = np.where(limits == cells.EXACT, series.values, np.nan)
        columns = {
            "group": np.array(dataset.labels)[series.group],
            "time": [float(f"{x:.10g}") for x in dataset.times_of(series)],
            "time_after_dose": times_after_dose(dataset, series, dosing),
            "column": key,
            "DV": series.values,
            "limit": [_SIGNS.get(x, "<=") for x in limits.tolist()],
            "PRED": typical[key],
            "IPRED": own[key],
            "RES": exact - typical[key],
            "IRES": exact - own[key],
            "IWRES": result.residuals[key],
            "NPDE": errors[key],
        }
        parts.append(pd.DataFrame(columns, series.row))
    table = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    unsolved = max(float(np.isnan(x).mean()) for x in studies.values())
    findings = check_records(result.run, unsolved, errors)
    run = run_record("diagnose", findings, model=dataset.spec.source, studies=count, seed=int(seed))
    return with_verdict(table, run)
