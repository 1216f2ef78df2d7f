"""What the commands that ask questions of a fit write into their folders and print at the end."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import bayesbundle as bb
from bayesbundle.analysis.answer import Answer, run_record
from bayesbundle.analysis.naming import naming
from bayesbundle.cli import outputs, terminal
from bayesbundle.model.tables import read_tables
from bayesbundle.posterior.posterior import posterior_core
from bayesbundle.report.totals import in_full, totals_legend
from bayesbundle.runtime.errors import check_choice, check_known, place
from bayesbundle.runtime.files import flat, write_bytes, write_text
from bayesbundle.runtime.folders import new_run
from bayesbundle.runtime.types import FIGURE_FORMATS
from bayesbundle.verdict.analysis import check_source

Figures = Iterable[tuple[str, Any]]


@contextlib.contextmanager
def folder(path: Path, command: str, figures: str, *inputs: Path | None) -> Iterator[None]:
    check_choice("--figures", figures, FIGURE_FORMATS)
    flags = {key: f"--{key}" for key in ("times", "ahead", "data", "since", "target", "vary")}
    flags["values"] = "--vary" if command == "design" else "--set"
    with outputs.folder(path, command, *inputs), naming(flags):
        yield


def _write_report(result: Any, figures: Figures, staging: Path, format: str) -> None:
    """Write each figure as a file, and all of them into the report."""
    from bayesbundle.report.figures import file_name
    from bayesbundle.report.page import write_page
    from bayesbundle.report.style import png, rendered

    pictures = {}
    for key, figure in figures:
        pictures[key] = png(figure)
        content = pictures[key] if format == "png" else rendered(figure, format)
        write_bytes(staging / file_name(key, format), content)
    write_page(result, staging / "report.html", pictures, outputs.command_line())


def write(
    result: "Answer | bb.Prediction",
    out: Path,
    format: str | None,
    more: Figures = (),
    names: Sequence[str] = (),
) -> None:
    """Write an answer's folder. Without a `format`, it has no figures and no report."""
    with new_run(out, result.run["question"], result.run) as staging:
        result._write(staging)
        if format:
            from bayesbundle.report.figures import main_figures

            _write_report(
                result, itertools.chain(main_figures(result, names), more), staging, format
            )


def population_figures(
    posterior: "bb.Posterior", diagnosis: Answer, check: Mapping[str, Any]
) -> Figures:
    from bayesbundle.report import population_plots

    result, records = posterior_core(posterior), diagnosis._tables["records"]
    assert result.dataset is not None
    if result.dataset.spec.group_column:
        yield "vpc", bb.plot_vpc(posterior, **check)
    if records["NPDE"].notna().any():
        yield "npde", population_plots.plot_npde(result.dataset, records)
    yield "predictions", population_plots.plot_predictions(result)
    if posterior.shrinkage:
        yield "effects", population_plots.plot_effects(result)


def relabelled(posterior: "bb.Posterior", file: Path) -> "bb.Posterior":
    tables = read_tables(file)
    with place(str(file)):
        if not tables.get("labels"):
            raise bb.InputError(
                'there is no [labels] table. Add one, with lines such as k = "Rate".'
            )
        return posterior.with_labels(tables["labels"])


def write_for_paper(posterior: "bb.Posterior", out: Path, format: str) -> None:
    outputs.import_corner()
    from bayesbundle.report.figures import all_figures

    with new_run(out, "report", run_record("report", check_source(posterior.run))) as staging:
        write_text(staging / "methods.txt", posterior.methods + "\n")
        _write_report(posterior, all_figures(posterior), staging, format)
    terminal.say(f"{posterior.methods}\n\nThe figures, methods.txt and report.html are in {out}")


def _show_table(table: Any, rest_in: str) -> None:
    if len(table):
        terminal.show_table(flat(table).to_dict("list"), rest_in)


def _show_verdict(result: "Answer | bb.Prediction", out: Path) -> None:
    terminal.show_verdict(result.verdict, result.trustworthy, result.run["notes"])
    terminal.say(f"Results are in {out}")


def show(answer: Answer, out: Path) -> None:
    _show_table(answer._tables["summary"], "summary.csv")
    _show_verdict(answer, out)


def names_in(prediction: "bb.Prediction", wanted: Sequence[str]) -> list[str]:
    """Return the forecast's names for some that a user gave. A bare one stands for all its groups
    and entries."""
    known, found = prediction.names, list[str]()
    for name in wanted:
        own = [x for x in known if x == name or x.startswith(f"{name}[")]
        if not own:
            bare = [x.partition("[")[0] for x in known]
            cause = f"--name: the forecast has no {name!r}."
            check_known(name, known if "[" in name else bare, cause)
        found += own
    return list(dict.fromkeys(found))


def _show_totals(totals: Any) -> None:
    spans = flat(totals)[["from", "to"]].drop_duplicates()
    if len(spans) == 1:
        first, last = (x if isinstance(x, str) else f"time {x + 0:.10g}" for x in spans.iloc[0])
        terminal.say(f"\nTotals from {first} to {last}:")
        totals = totals.drop(columns=["from", "to"])
    else:
        terminal.say("\nTotals, each over the span in its row:")
    _show_table(in_full(totals), "totals.csv")
    terminal.say(totals_legend(totals))


def show_prediction(prediction: "bb.Prediction", out: Path, names: Sequence[str] = ()) -> None:
    """Print the `names`, or else the observed columns, and leave the rest to summary.csv."""
    observed, tables = list(prediction._forecast.outcomes.columns), prediction._tables
    summary, key = (
        (tables["difference"], "difference")
        if "difference" in tables
        else (prediction.summary(), "summary")
    )
    if names or not ("difference" in tables and "totals" in tables):
        if "difference" in tables:
            terminal.say("The scenario minus the forecast without it:")
        shown = summary.index.isin(names or observed or prediction.names, level="state")
        _show_table(in_full(summary[shown]), f"{key}.csv")
    if "totals" in tables:
        _show_totals(tables["totals"])
    _show_verdict(prediction, out)
