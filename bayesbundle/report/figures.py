"""Which figures each kind of result has, and writing them as files."""

from collections.abc import Iterator, Sequence
from typing import Any

from bayesbundle.analysis.answer import Answer
from bayesbundle.analysis.choose import Choice
from bayesbundle.analysis.compare import Comparison
from bayesbundle.analysis.design import as_answer
from bayesbundle.analysis.identifiability import Identifiability
from bayesbundle.analysis.prediction import Prediction
from bayesbundle.analysis.profile import Profile
from bayesbundle.posterior.posterior import Posterior, loaded, posterior_core
from bayesbundle.propagation.result import Propagation
from bayesbundle.report import answer_plots, diagnostic_plots, population_plots
from bayesbundle.report.corner_plot import MOST_BY_DEFAULT, plot_corner
from bayesbundle.report.curve_plot import plot_curves
from bayesbundle.report.determined_plot import plot_determined
from bayesbundle.report.fit_plot import further_fits, plot_fit
from bayesbundle.report.forecast_plot import plot_forecast
from bayesbundle.report.propagation_plots import plot_fan
from bayesbundle.report.sensitivity_plot import plot_prior_sensitivity
from bayesbundle.report.style import MOST_PANELS, rendered
from bayesbundle.report.vpc_plot import plot_vpc
from bayesbundle.runtime.errors import InputError, check_choice
from bayesbundle.runtime.files import make_folder, write_bytes
from bayesbundle.runtime.types import FIGURE_FORMATS, PathLike

Result = Posterior | Propagation | Answer
# Figures come by name, one at a time, so that only one is in memory.
Figures = Iterator[tuple[str, Any]]


def as_result(result: Any) -> Result:
    """Return a fit, a propagation or an answer, also from a fit's folder or the table of
    `design`."""
    result = as_answer(result) if hasattr(result, "attrs") else loaded(result)
    if not isinstance(result, Posterior | Propagation | Answer):
        raise InputError(
            f"a {type(result).__name__} has no report. Pass a fit or an answer to a question."
        )
    return result


def _of_answer(answer: Answer) -> Figures:
    if isinstance(answer, Profile):
        names, size = answer.summary().index, answer_plots.PROFILES_A_PAGE
        for page, first in enumerate(range(0, len(names), size), 1):
            key = "profile" + f" {page}" * (page > 1)
            yield key, answer_plots.plot_profile(answer, names=list(names[first : first + size]))
    elif isinstance(answer, Identifiability):
        yield "identifiability", answer_plots.plot_identifiability(answer)
    elif isinstance(answer, Choice):
        yield "choice", answer_plots.plot_choice(answer)
    elif isinstance(answer, Comparison):
        yield "comparison", answer_plots.plot_comparison(answer)
    elif "candidates" in answer._tables:
        yield "design", answer_plots.plot_design(answer._tables["summary"])


def main_figures(result: Result, names: Sequence[str] = ()) -> Figures:
    """Yield those that a command writes as files, besides showing them in its report. A forecast
    shows any `names` in place of its observed columns."""
    if isinstance(result, Answer):
        yield from _of_answer(result)
    elif isinstance(result, Prediction):
        yield "forecast", plot_forecast(result, names=names[:MOST_PANELS])
        outcomes = result._forecast.outcomes
        others = [
            x for x in result.names if x not in outcomes.columns and x not in outcomes.derived
        ]
        if outcomes.columns and len(result._forecast.setting.groups) == 1:
            yield "states", plot_forecast(result, names=others[-MOST_PANELS:])
    elif isinstance(result, Propagation):
        yield "fan", plot_fan(result)
    else:
        yield "corner", plot_corner(result)
        if result.model:
            yield "fit", plot_fit(result)


def further_figures(posterior: Posterior) -> Figures:
    """Yield the rest of a fit's report."""
    result = posterior_core(posterior)
    yield "traces", diagnostic_plots.plot_traces(result)
    if result.run.get("uses_solver", True) and result.run["verification"]["draws_checked"]:
        yield "check", diagnostic_plots.plot_check(result)
    if result.run.get("prior_sensitivity"):
        yield "prior_sensitivity", plot_prior_sensitivity(posterior)
    if not (dataset := result.dataset):
        return
    spec = dataset.spec
    yield "residuals", diagnostic_plots.plot_residuals(result)
    yield "priors", diagnostic_plots.plot_priors(result)
    if spec.log_scaled or len(spec.shared) > MOST_BY_DEFAULT:
        yield "determined", plot_determined(result)
    if spec.as_written.curves:
        yield "curves", plot_curves(posterior)
    # The population's plots compare each cell with a solution that is not random.
    is_plain = not (
        spec.system.noise or any(x.kind == "Hazard" for x in spec.observations.values())
    )
    if is_plain and spec.local and len(dataset.groups) >= population_plots.FEWEST_GROUPS:
        yield "vpc", plot_vpc(posterior)
        yield "predictions", population_plots.plot_predictions(result)
        if posterior.shrinkage:
            yield "effects", population_plots.plot_effects(result)
    for page, figure in enumerate(further_fits(result), 2):
        yield f"fit {page}", figure


def all_figures(result: Result) -> Figures:
    yield from main_figures(result)
    yield from further_figures(result) if isinstance(result, Posterior) else ()


def file_name(key: str, format: str) -> str:
    return f"{key.replace(' ', '_')}.{format}"


def write_figures(result: Any, folder: PathLike, *, format: str = "pdf") -> list[str]:
    """Write every figure of a result's report as a file of its own.

    Args:
        result: As for `write_report`.
        folder: Where to write them. Files of the same names are replaced.
        format: "pdf" or "svg" for vector figures whose text can be edited, or "png".

    Returns:
        The files' names.
    """
    check_choice("format", format, FIGURE_FORMATS)
    result, names = as_result(result), []
    for key, figure in all_figures(result):
        names.append(file_name(key, format))
        write_bytes(make_folder(folder) / names[-1], rendered(figure, format))
    return names
