"""report.html: one page with everything inside it, which needs no network and runs no script."""

import base64
import struct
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
from bayesbundle.posterior.core import shared_first
from bayesbundle.posterior.posterior import Posterior, posterior_core
from bayesbundle.propagation.result import propagation_core
from bayesbundle.report.figures import Result, all_figures, as_result
from bayesbundle.report.style import png
from bayesbundle.report.tables import page_table
from bayesbundle.report.totals import in_full, totals_legend
from bayesbundle.runtime.files import write_text
from bayesbundle.runtime.types import PathLike

_INTERVAL = "5% to 95% is the 90% interval."
# Each question's heading, and what the columns of its summary mean.
_QUESTIONS = {
    "predict": ("Forecast", f"{_INTERVAL} Observed columns include the noise of measurement."),
    "profile": (
        "Profile likelihoods",
        "Low and high are the ends of each interval. One that the data leave open is a dash.",
    ),
    "identifiability": (
        "Identifiability",
        "A loading over zero marks a parameter that is not determined.",
    ),
    "design": (
        "What to measure next",
        "The gain is the information expected, in nats. One of 0.69 is like halving an interval.",
    ),
    "choose": (
        "Choice",
        "The chance is that of meeting the target. Its standard error shrinks with more draws.",
    ),
    "compare": (
        "Comparison of fits",
        "Higher is better, for the log evidence and the elpd alike. The probability follows from "
        "the evidence, if the fits were equally probable beforehand. The elpd scores how well each "
        "observation is predicted from the others, and “unreliable” counts those for which that "
        "score is doubtful. An se is a standard error.",
    ),
    "diagnose": (
        "Diagnostics by record",
        "The normalised prediction distribution errors (NPDE) should have a mean of 0 and an sd "
        "of 1. The IWRES are each subject's own residuals, in sds of the noise.",
    ),
}
# These tables stand in a report besides the summary, each with its heading and legend.
_FURTHER = {
    "totals": ("Totals over the times", _INTERVAL),
    "scores": (
        "Scores on the later data",
        "The intervals should hold 50% and 90% of the later data. The CRPS is like a mean "
        "absolute error, so lower is better.",
    ),
    "difference": (
        "The scenario minus the forecast without it",
        f"{_INTERVAL} The column “higher” is the chance that the scenario gives the higher value.",
    ),
    "exposure": ("Exposure", "Each quantity is followed by the ends of its 90% interval."),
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


def _picture(content: bytes) -> dict[str, Any]:
    """Return a PNG file as text, with the width in inches that it was drawn for."""
    (pixels,), (per_metre,) = (
        struct.unpack_from(">I", content, content.index(chunk) + 4) for chunk in (b"IHDR", b"pHYs")
    )
    inches = round(pixels / per_metre / 0.0254, 2)
    return {"data": base64.b64encode(content).decode(), "inches": inches}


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
        summary = in_full(summary.iloc[np.argsort(others, kind="stable")])
        tables = {key: in_full(table) for key, table in tables.items()}
    further = {
        key: {"title": title, "legend": text, "table": page_table(tables[key])}
        for key, (title, text) in _FURTHER.items()
        if key in tables
    }
    if "totals" in further:
        further["totals"]["legend"] = f"{_INTERVAL} {totals_legend(tables['totals'])}"
    return {
        "heading": heading,
        "title": f"{heading}: {run['model']}" if "model" in run else heading,
        "legend": legend,
        "table": page_table(summary),
        "tables": further,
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
            {"table": page_table(summary)},
        )
    dataset, table = (
        posterior_core(result).dataset,
        page_table(summary.iloc[shared_first(summary.index)]),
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
        pictures={key: _picture(content) for key, content in pictures.items()},
    )
    write_text(path, page)
