"""report.html: one page with everything inside it, which needs no network and runs no script."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import tomli_w

from bayesbundle.analysis.answer import Answer
from bayesbundle.analysis.prediction import Prediction
from bayesbundle.model.display import formulas
from bayesbundle.model.spec import ModelSpec
from bayesbundle.posterior.core import cell_text, shared_first
from bayesbundle.posterior.posterior import Posterior, posterior_core
from bayesbundle.propagation.result import propagation_core
from bayesbundle.report.figures import Result, all_figures, as_result
from bayesbundle.report.style import png
from bayesbundle.runtime.files import flat, write_text
from bayesbundle.runtime.types import PathLike

# A longer table is cut, and its CSV file has the rest.
_MOST_ROWS = 200
# Each question's heading, and what the columns of its summary mean.
_QUESTIONS = {
    "predict": ("Forecast", "q05 to q95 is the 90% interval. Observed columns have their noise."),
    "profile": ("Profile likelihoods", "An end that the data leave open is shown as a dash."),
    "identifiability": (
        "Identifiability",
        "A loading over zero marks a parameter that is not determined.",
    ),
    "design": (
        "What to measure next",
        "The gain is in nats. One of 0.69 is like halving an interval.",
    ),
    "choose": ("Choice", "The standard error is only that of the number of draws."),
    "compare": ("Comparison of fits", "Higher is better, for the log evidence and the elpd alike."),
    "diagnose": ("Diagnostics by record", "The NPDE should have a mean of 0 and an sd of 1."),
}
# These tables stand in a report besides the summary.
_CAPTIONS = {
    "totals": "Totals over the times",
    "scores": "Scores on the later data",
    "difference": "The scenario minus the forecast without it",
    "exposure": "Exposure",
}


def write_report(result: Any, path: PathLike) -> None:
    """Write the page that the commands do.

    Args:
        result: What `fit`, `propagate`, `predict`, `profile`, `identifiability`, `design`, `choose`
            or `compare` returned, or a fit's folder.
        path: The HTML file to write.
    """
    result = as_result(result)
    write_page(result, path, {key: png(figure) for key, figure in all_figures(result)})


def _table(frame: Any) -> dict[str, Any]:
    shown = flat(frame[:_MOST_ROWS])
    rows = [
        [cell_text(key, cell) for key, cell in zip(shown.columns, row, strict=True)]
        for row in shown.itertuples(index=False, name=None)
    ]
    return {"header": list(shown.columns), "rows": rows, "more": len(frame) - len(rows)}


def _call(run: Mapping[str, Any]) -> str | None:
    """Return the Python call that repeats a fit of a Model, or None for any other result."""
    if "asked" not in run or "data" not in run or "update" in run:
        return None
    options = {
        "sampler": run["sampler"],
        **run["asked"],
        "chains": run["chains"],
        "seed": run["seed"],
        "evidence": "log_evidence" in run or None,
    }
    written = ", ".join(f"{key}={value!r}" for key, value in options.items() if value is not None)
    files = ", ".join(map(repr, dict.fromkeys([run["model"], run["data"]])))
    return f"bayesbundle.fit({files}, {written})"


def _of_answer(result: Answer | Prediction) -> dict[str, Any]:
    run, tables = result.run, result._tables
    heading, legend = _QUESTIONS[run["question"]]
    summary = tables["summary"] if isinstance(result, Answer) else result.summary()
    if isinstance(result, Prediction):
        # The observed columns come first, since a long table is cut.
        others = ~summary.index.isin(list(result._forecast.outcomes.columns), level="state")
        summary = summary.iloc[np.argsort(others, kind="stable")]
    return {
        "heading": heading,
        "title": f"{heading}: {run['model']}" if "model" in run else heading,
        "legend": legend,
        "table": _table(summary),
        "tables": {
            key: (text, _table(tables[key])) for key, text in _CAPTIONS.items() if key in tables
        },
    }


def _parts(result: Result) -> tuple[str, ModelSpec | None, dict[str, Any]]:
    """Return a result's template, its model as it was written, and what else that template
    shows."""
    if isinstance(result, Answer):
        return "answer.html", result._spec, _of_answer(result)
    if isinstance(result, Prediction):
        return "answer.html", result._forecast.setting.fitted.spec.as_written, _of_answer(result)
    summary = result.summary()
    if not isinstance(result, Posterior):
        return (
            "propagation.html",
            propagation_core(result).propagator.spec,
            {"table": _table(summary)},
        )
    dataset, table = (
        posterior_core(result).dataset,
        _table(summary.iloc[shared_first(summary.index)]),
    )
    own = {"table": table, "advice": result.advice, "methods": result.methods}
    return "fit.html", dataset.spec.as_written if dataset else None, own


def write_page(
    result: Result, path: PathLike, pictures: Mapping[str, bytes], command: str | None = None
) -> None:
    template, spec, own = _parts(result)
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    pages.filters["figure"] = lambda x, style=".2g": format(x, style) if np.isfinite(x) else "–"
    page = pages.get_template(template).render(
        {"advice": []} | own,
        run=result.run,
        verdict=result.verdict,
        formulas=formulas(spec) if spec else {},
        model_file=tomli_w.dumps(spec.written) if spec else None,
        command=command or _call(result.run),
        pictures={key: base64.b64encode(content).decode() for key, content in pictures.items()},
    )
    write_text(path, page)
