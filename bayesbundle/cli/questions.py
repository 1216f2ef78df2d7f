"""The commands that ask questions of a fit. Each imports what it needs when it runs."""

import math
from pathlib import Path
from typing import Annotated

import typer

import bayesbundle as bb
from bayesbundle.cli.arguments import (
    read_bins,
    read_moments,
    read_options,
    read_scenario,
    read_since,
)
from bayesbundle.cli.options import DataFile, Folder, Minutes, NoPlots, Seed, finish, option

FitFolder = Annotated[Path, typer.Argument(metavar="FIT", help="A folder that fit wrote.")]
Rows = Annotated[
    Path | None, option("FILE", "Further rows: later data, other doses, or new groups.")
]
_TIMES = option("T...", "Times or dates, or START:STOP:STEP.")
Changes = Annotated[
    list[str] | None,
    option(
        "NAME=VALUE...", "A scenario. A value may be a date, or a formula as in k=2*k.", "--set"
    ),
]
Since = Annotated[str | None, option("T", "The time or date from which the changes hold.")]
_VARY = option("NAME=A,B,...", "The values to try, or NAME=START:STOP:STEP.")
Format = Annotated[str, option("png|pdf|svg", "The format of the figures' files.", "--figures")]


def predict(
    fit: FitFolder,
    *,
    out: Folder,
    times: Annotated[list[str] | None, _TIMES] = None,
    ahead: Annotated[
        float | None, option("SPAN", "Go on this far from the last observation.")
    ] = None,
    data: Rows = None,
    values: Changes = None,
    since: Since = None,
    names: Annotated[
        list[str] | None,
        option("NAME", "A state, or other name, to plot and print. Repeat it for more.", "--name"),
    ] = None,
    draws: Annotated[int | None, option("N", "How many. Default: the posterior's.")] = None,
    seed: Seed = 0,
    figures: Format = "png",
    no_plots: NoPlots = False,
) -> None:
    """Forecast the observed columns with their noise, or a scenario."""
    from bayesbundle.cli import answers

    with answers.folder(out, "predict", figures, data):
        posterior = bb.Posterior.load(fit)
        at, start = read_moments(times, posterior), read_since(since, posterior)
        prediction = bb.predict(
            posterior,
            at,
            data=data,
            values=read_scenario(values),
            since=start,
            ahead=ahead,
            draws=draws,
            seed=seed,
        )
        shown = answers.names_in(prediction, names or [])
        answers.write(prediction, out, None if no_plots else figures, names=shown)
    answers.show_prediction(prediction, out, shown)
    finish(prediction.trustworthy)


def choose(
    fit: FitFolder,
    *,
    out: Folder,
    target: Annotated[str, option("CONDITION", 'What should hold, as in "2 < C < 5".')],
    vary: Annotated[list[str], _VARY],
    times: Annotated[list[str] | None, _TIMES] = None,
    data: Rows = None,
    values: Changes = None,
    since: Since = None,
    draws: Annotated[int | None, option("N", "For each option. Default: 4000.")] = None,
    seed: Seed = 0,
    figures: Format = "png",
    no_plots: NoPlots = False,
) -> None:
    """Find the dose, or other input, that is likeliest to meet a target."""
    from bayesbundle.cli import answers, terminal

    with answers.folder(out, "choose", figures, data), terminal.progress_bars() as progress:
        posterior = bb.Posterior.load(fit)
        start = read_since(since, posterior)
        choice = bb.choose(
            posterior,
            target,
            read_options(vary, posterior),
            read_moments(times, posterior),
            data=data,
            values=read_scenario(values),
            since=start,
            draws=draws,
            seed=seed,
            progress=progress,
        )
        answers.write(choice, out, None if no_plots else figures)
    answers.show(choice, out)
    finish(choice.trustworthy)


def design(
    fit: FitFolder,
    *,
    out: Folder,
    times: Annotated[list[str], _TIMES],
    count: Annotated[int, option("N", "How many measurements to pick.")] = 1,
    target: Annotated[str | None, option("NAME", "What to learn. Default: all parameters.")] = None,
    columns: Annotated[
        list[str] | None,
        option("NAME", "A column that can be measured. Repeat it for more.", "--column"),
    ] = None,
    data: Rows = None,
    vary: Annotated[list[str] | None, _VARY] = None,
    seed: Seed = 0,
    figures: Format = "png",
    no_plots: NoPlots = False,
) -> None:
    """Find the next measurements that would teach most."""
    from bayesbundle.analysis.design import as_answer
    from bayesbundle.cli import answers, terminal

    with answers.folder(out, "design", figures, data), terminal.progress_bars() as progress:
        posterior = bb.Posterior.load(fit)
        picks = bb.design(
            posterior,
            read_moments(times, posterior),
            count=count,
            target=target,
            columns=columns or None,
            data=data,
            vary=read_options(vary or [], posterior),
            seed=seed,
            progress=progress,
        )
        answers.write(answer := as_answer(picks), out, None if no_plots else figures)
    answers.show(answer, out)
    finish(answer.trustworthy)


def profile(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A model as for fit, or a fit's folder.")
    ],
    data: DataFile = None,
    *,
    out: Folder,
    names: Annotated[
        list[str] | None,
        option("NAME", "A name or a formula to profile. Repeat it for more.", "--name"),
    ] = None,
    level: Annotated[float, option("P", "The confidence level.")] = 0.95,
    seed: Seed = 0,
    minutes: Minutes = None,
    figures: Format = "png",
    no_plots: NoPlots = False,
) -> None:
    """Find confidence intervals from the likelihood alone, without the priors."""
    from bayesbundle.cli import answers, terminal

    with answers.folder(out, "profile", figures, model, data), terminal.progress_bars() as progress:
        found = bb.profile(
            model,
            data,
            names=names or None,
            level=level,
            seed=seed,
            minutes=minutes,
            progress=progress,
        )
        answers.write(found, out, None if no_plots else figures)
    answers.show(found, out)
    finish(found.trustworthy)


def update(
    fit: FitFolder,
    data: Annotated[Path, typer.Argument(metavar="DATA", help="The further rows.")],
    *,
    out: Folder,
    seed: Seed = 0,
    no_plots: NoPlots = False,
) -> None:
    """Add rows of data to a fit."""
    from bayesbundle.cli import outputs, terminal

    with (
        outputs.folder(out, "fit", fit / "posterior.nc", data, plots=not no_plots),
        terminal.progress_bars() as progress,
    ):
        posterior = bb.update(fit, data, seed=seed, progress=progress)
        outputs.write_fit(posterior, out, not no_plots, progress, math.inf)
    outputs.show_fit(posterior, out)
    finish(posterior.trustworthy)


def compare(
    fits: Annotated[list[Path], typer.Argument(metavar="FIT...", help="Folders that fit wrote.")],
    *,
    out: Folder,
    seed: Seed = 0,
    figures: Format = "png",
    no_plots: NoPlots = False,
) -> None:
    """Compare fits of the same data, by their evidence and by leave-one-out."""
    from bayesbundle.cli import answers

    with answers.folder(out, "compare", figures):
        comparison = bb.compare(fits, seed=seed)
        answers.write(comparison, out, None if no_plots else figures)
    answers.show(comparison, out)
    finish(comparison.trustworthy)


def diagnose(
    fit: FitFolder,
    *,
    out: Folder,
    against: Annotated[
        str | None,
        option("time|dose", "The predictive check's axis. Default: dose if doses repeat."),
    ] = None,
    corrected: Annotated[
        bool | None,
        typer.Option(
            "--corrected/--uncorrected",
            help="Correct the check for predictions. Default: if they differ.",
        ),
    ] = None,
    by: Annotated[str | None, option("COLUMN", "Stratify the check by this.")] = None,
    bins: Annotated[
        str | None, option("N|A,B,...", "The check's number of bins, or their edges.")
    ] = None,
    start: Annotated[
        float | None,
        option("T", "Exposure counts from then. Default: the dosing interval of the last sample."),
    ] = None,
    end: Annotated[float | None, option("T", "Exposure counts until then.")] = None,
    seed: Seed = 0,
    figures: Format = "png",
    no_plots: NoPlots = False,
) -> None:
    """Write a population's predictive check, its table of records with NPDE, and its exposures."""
    from bayesbundle.analysis.populations.diagnosis import diagnosis_of
    from bayesbundle.cli import answers

    with answers.folder(out, "diagnose", figures):
        posterior = bb.Posterior.load(fit)
        diagnosis = diagnosis_of(posterior, start, end, seed)
        check = {"against": against, "corrected": corrected, "by": by, "bins": read_bins(bins)}
        more = answers.population_figures(posterior, diagnosis, check)
        answers.write(diagnosis, out, None if no_plots else figures, more)
    answers.show(diagnosis, out)
    finish(diagnosis.trustworthy)


def report(
    fit: FitFolder,
    *,
    out: Folder,
    figures: Format = "pdf",
    labels: Annotated[
        Path | None, option("FILE", "A model file, or any TOML file, with a [labels] table.")
    ] = None,
) -> None:
    """Write a fit's figures as files for a paper, with a methods paragraph."""
    from bayesbundle.cli import answers

    with answers.folder(out, "report", figures, labels):
        posterior = bb.Posterior.load(fit)
        posterior = answers.relabelled(posterior, labels) if labels else posterior
        answers.write_for_paper(posterior, out, figures)
    finish(posterior.trustworthy)


COMMANDS = (predict, choose, design, profile, update, compare, diagnose, report)
