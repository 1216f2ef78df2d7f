"""report.html: one page with everything inside it, which needs no network and runs no script."""

import base64
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import tomli_w

from bayesbundle.model.display import formulas
from bayesbundle.model.model import spec_of
from bayesbundle.model.spec import ModelSpec
from bayesbundle.posterior.core import cell_text, shared_first
from bayesbundle.posterior.posterior import Posterior, posterior_core
from bayesbundle.propagation.result import Propagation, propagation_core
from bayesbundle.report import diagnostic_plots, population_plots
from bayesbundle.report.corner_plot import MOST_BY_DEFAULT, plot_corner
from bayesbundle.report.curve_plot import plot_curves
from bayesbundle.report.determined_plot import plot_determined
from bayesbundle.report.fit_plot import further_fits, plot_fit
from bayesbundle.report.style import png
from bayesbundle.runtime.files import write_text
from bayesbundle.runtime.types import PathLike

# A longer table is cut, and summary.csv has the rest.
_MOST_ROWS = 200


def write_report(result: Posterior | Propagation, path: PathLike) -> None:
    """Write the page that the `fit` and `propagate` commands do.

    Args:
        result: What `fit` or `propagate` returned.
        path: The HTML file to write.
    """
    write_page(result, path, main_pictures(result))


def main_pictures(result: Posterior | Propagation) -> dict[str, bytes]:
    """Return, by name, the PNG pictures that the commands also write as files."""
    if isinstance(result, Propagation):
        from bayesbundle.report.propagation_plots import plot_fan

        return {"fan": png(plot_fan(result))}
    pictures = {"corner": png(plot_corner(result))}
    return pictures | ({"fit": png(plot_fit(result))} if result.model else {})


def _diagnostics(posterior: Posterior) -> dict[str, bytes]:
    result, plots = posterior_core(posterior), diagnostic_plots
    wanted: dict[str, Callable[[Any], Any]]
    wanted = {"traces": plots.plot_traces}
    if result.run.get("uses_solver", True):
        wanted["check"] = plots.plot_check
    if result.dataset:
        wanted |= {"residuals": plots.plot_residuals, "priors": plots.plot_priors}
        spec = result.dataset.spec
        if spec.log_scaled or len(spec.shared) > MOST_BY_DEFAULT:
            wanted["determined"] = plot_determined
        if spec.as_written.curves:
            wanted["curves"] = lambda _: plot_curves(posterior)
        # The population's plots compare each cell with a solution that is not random.
        is_plain = not (
            spec.system.noise or any(x.kind == "Hazard" for x in spec.observations.values())
        )
        if is_plain and spec.local and len(result.dataset.groups) >= population_plots.FEWEST_GROUPS:
            wanted["vpc"] = lambda _: population_plots.plot_vpc(posterior)
            wanted["predictions"] = population_plots.plot_predictions
            if posterior.shrinkage:
                wanted["effects"] = population_plots.plot_effects
    pictures = {key: png(plot(result)) for key, plot in wanted.items()}
    further = further_fits(result) if result.dataset else ()
    return pictures | {f"fit {i + 2}": png(figure) for i, figure in enumerate(further)}


def _table(frame: Any) -> dict[str, Any]:
    flat = frame[:_MOST_ROWS].reset_index()
    rows = [
        [cell_text(key, cell) for key, cell in zip(flat.columns, row, strict=True)]
        for row in flat.itertuples(index=False, name=None)
    ]
    return {"header": list(flat.columns), "rows": rows, "more": len(frame) - len(rows)}


def _call(run: Mapping[str, Any]) -> str | None:
    """Return the Python call that repeats a fit of a Model, or None for any other result."""
    if "asked" not in run or "data" not in run:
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


def write_page(
    result: Posterior | Propagation,
    path: PathLike,
    pictures: Mapping[str, bytes],
    command: str | None = None,
) -> None:
    spec: ModelSpec | None
    if isinstance(result, Propagation):
        template, spec, advice = "propagation.html", propagation_core(result).propagator.spec, []
    else:
        model, pictures = result.model, {**pictures, **_diagnostics(result)}
        template, spec, advice = "fit.html", spec_of(model) if model else None, result.advice
    summary, is_fit = result.summary(), isinstance(result, Posterior)
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    pages.filters["figure"] = lambda x, style=".2g": format(x, style) if np.isfinite(x) else "–"
    page = pages.get_template(template).render(
        run=result.run,
        verdict=result.verdict,
        advice=advice,
        table=_table(summary.iloc[shared_first(summary.index)] if is_fit else summary),
        formulas=formulas(spec) if spec else {},
        model_file=tomli_w.dumps(spec.written) if spec else None,
        command=command or _call(result.run),
        pictures={key: base64.b64encode(content).decode() for key, content in pictures.items()},
    )
    write_text(path, page)
