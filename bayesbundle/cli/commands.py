"""The commands. Each imports what it needs when it runs, so that --help is quick."""

import math
import time
from pathlib import Path
from typing import Annotated, Any

import typer

import bayesbundle as bb
from bayesbundle.cli import questions
from bayesbundle.cli.arguments import read_times, read_values
from bayesbundle.cli.options import (
    DataFile,
    Folder,
    Minutes,
    ModelFile,
    NoPlots,
    Seed,
    finish,
    option,
)
from bayesbundle.cli.quoting import command_text
from bayesbundle.cli.starter import EXAMPLES, write_example, write_import
from bayesbundle.runtime.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


BundleFile = Annotated[Path | None, option("FILE", "A saved bundle to reuse.")]
Engine = Annotated[str, option("bundle|solver", "With solver, no network is used.")]
Draws = Annotated[int | None, option("N", "Per chain. Default: as needed.")]
Chains = Annotated[int, option("N", "Independent chains.")]
Workers = Annotated[int | None, option("N", "Processes. Default: one a core.")]
_TIMES = option("T...", "Times, or START:STOP:STEP.")
Scheduler = Annotated[str | None, option("ADDRESS", "A Dask scheduler.")]


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"bayesbundle {bb.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Fit ODEs to data in seconds, with the evidence that the answer is right.

    Exit status: 0 done and trustworthy, 2 bad input, 3 written but not trustworthy.
    """


def _for_library(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return those of a command's `locals()` that go, under the same names, to the function that it
    wraps. They are all but the options about its output."""
    return {key: value for key, value in arguments.items() if key not in ("out", "no_plots")}


@app.command()
def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of: {', '.join(EXAMPLES)}.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")],
) -> None:
    """Write a commented model and its data, to start from."""
    model, data = write_example(name, folder)
    command = command_text(["bayesbundle", "fit", model, data, "--out", folder / "results"])
    typer.echo(f"Wrote {model} and {data}. Fit them with:\n\n    {command}")


@app.command("import")
def import_(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="An SBML, PEtab YAML or .omex file.")
    ],
    out: Folder,
) -> None:
    """Translate SBML or PEtab to a model file and its data, to read and edit."""
    typer.echo(f"Wrote {' and '.join(map(str, write_import(file, out)))}.")


@app.command()
def check(
    model: ModelFile, data: DataFile = None, *, out: Folder, no_plots: NoPlots = False
) -> None:
    """Show how the model and the data are understood, and what they cannot determine."""
    from bayesbundle.cli import outputs

    with outputs.folder(out, "check", model, data):
        outputs.write_check(model, data, out, not no_plots)


@app.command()
def fit(
    model: ModelFile,
    data: DataFile = None,
    *,
    out: Folder,
    sampler: Annotated[
        str, option("nuts|pyro|emcee", "Compiled NUTS is by far the fastest.")
    ] = "nuts",
    engine: Engine = "bundle",
    bundle: BundleFile = None,
    draws: Draws = None,
    chains: Chains = 4,
    seed: Seed = 0,
    no_plots: NoPlots = False,
    evidence: Annotated[
        bool, typer.Option("--evidence", help="Add the log evidence, to compare models by.")
    ] = False,
    minutes: Minutes = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from DIR/checkpoint.")] = False,
    scheduler: Scheduler = None,
) -> None:
    """Sample the posterior, and verify it against a solver."""
    arguments, deadline = _for_library(locals()), time.monotonic() + 60 * (minutes or math.inf)
    from bayesbundle.cli import outputs, terminal

    with (
        outputs.folder(out, "fit", model, data, bundle, plots=not no_plots),
        outputs.resumable(out / "checkpoint") as checkpoint,
        terminal.progress_bars() as progress,
    ):
        posterior = bb.fit(**arguments, progress=progress, checkpoint=checkpoint)
        outputs.write_fit(posterior, out, not no_plots, progress, deadline - time.monotonic())
    outputs.show_fit(posterior, out)
    finish(posterior.trustworthy)


@app.command("map")
def map_(
    model: ModelFile,
    data: DataFile = None,
    *,
    out: Folder,
    bundle: BundleFile = None,
    seed: Seed = 0,
    minutes: Minutes = None,
    scheduler: Scheduler = None,
) -> None:
    """Find the most probable parameters, with standard errors."""
    arguments = _for_library(locals())
    from bayesbundle.cli import outputs, terminal

    with outputs.folder(out, "map", model, data, bundle), terminal.progress_bars() as progress:
        read = arguments["model"] = bb.Model.from_file(model)
        outputs.check_parameter_table(read, out)
        estimate = bb.find_map(**arguments, progress=progress)
    outputs.write_map(estimate, read, out)
    finish(estimate.trustworthy)


@app.command()
def train(
    model: ModelFile,
    out: Annotated[Path, option("FILE", "The bundle file to write.", "--out")],
    method: Annotated[
        str | None, option("solver|residual", "What it learns from. Default: solver.")
    ] = None,
    form: Annotated[
        str | None, option("basis|pointwise", "How time enters. Default: basis.")
    ] = None,
    preset: Annotated[
        str | None, option("NAME", "A published recipe, such as paper-three-body.")
    ] = None,
    minutes: Annotated[float | None, option("M", "The budget. Default: 1.")] = None,
    steps: Annotated[int | None, option("N", "A budget that repeats exactly.")] = None,
    target_error: Annotated[float | None, option("E", "Stop at this mean absolute error.")] = None,
    device: Annotated[str | None, option("NAME", "A torch device.")] = None,
    seed: Seed = 0,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from FILE.checkpoint.")] = False,
) -> None:
    """Train a bundle over the model's ranges, and measure its error."""
    arguments = _for_library(locals())
    from bayesbundle.cli import outputs, terminal

    checkpoint = outputs.checkpoint_beside(out, model, resume)
    with outputs.resumable(checkpoint), terminal.progress_bars() as progress:
        bundle = bb.train(**arguments, checkpoint=checkpoint, progress=progress)
        bundle.save(out)
    terminal.say(f"{bundle}\nThe bundle is in {out}")
    finish(not bundle.problems)


@app.command()
def inspect(file: Annotated[Path, typer.Argument(metavar="FILE", help="A bundle file.")]) -> None:
    """Show a bundle's equations, region and measured error."""
    from bayesbundle.cli import terminal

    terminal.say(repr(bb.Bundle.load(file)))


@app.command("compile")
def compile_() -> None:
    """Compile the solver and samplers for this processor, if a copied install has only plain
    ones."""
    from bayesbundle.native.archive import tuned_objects

    tuned_objects()
    typer.echo("The solver and samplers are tuned to this processor.")


@app.command()
def export(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A bundle file.")],
    out: Annotated[Path, option("FILE", "The .onnx or .c file to write.", "--out")],
) -> None:
    """Write a bundle as an ONNX model or as one C file."""
    from bayesbundle.cli import outputs, terminal

    bundle = bb.Bundle.load(file)
    outputs.check_export(out, file)
    bundle.export(out)
    terminal.say(f"{out} takes {', '.join(bundle.inputs)}, and gives {', '.join(bundle.states)}.")
    for problem in bundle.problems:
        terminal.say(problem)
    finish(not bundle.problems)


@app.command()
def propagate(
    model: ModelFile,
    times: Annotated[list[str], _TIMES],
    out: Folder,
    posterior: Annotated[Path | None, option("DIR", "A fit's folder. Default: the priors.")] = None,
    data: Annotated[Path | None, option("FILE", "A table with doses, inputs or columns.")] = None,
    bundle: BundleFile = None,
    engine: Engine = "bundle",
    draws: Annotated[
        int | None, option("N", "How many. Default: the posterior's, or 16384.")
    ] = None,
    design: Annotated[str, option("sobol|random|grid", "How the draws are spread.")] = "sobol",
    density: Annotated[tuple[str, str] | None, option("X Y", "Draw these two's heat map.")] = None,
    sobol: Annotated[
        bool, typer.Option("--sobol", help="Add Sobol indices of the priors.")
    ] = False,
    rtol: Annotated[
        float | None, option("X", "The solver's tolerance. Default: as needed.")
    ] = None,
    seed: Seed = 0,
    no_plots: NoPlots = False,
) -> None:
    """Carry the priors or a posterior to later times."""
    from bayesbundle.cli import outputs, terminal

    at = read_times(times)
    if posterior and sobol:
        raise InputError("Sobol indices need independent inputs. Leave out --posterior or --sobol.")
    with (
        outputs.folder(out, "propagate", model, data, bundle, plots=not no_plots),
        terminal.progress_bars() as progress,
    ):
        result = bb.propagate(
            model,
            at,
            inputs=posterior and bb.Posterior.load(posterior),
            data=data,
            bundle=bundle,
            engine=engine,
            draws=draws,
            design=design,
            histograms=[density] if density else [],
            rtol=rtol,
            seed=seed,
            progress=progress,
        )
        indices = None
        if sobol:
            chosen = {"bundle": result.bundle, "engine": result.run["engine"]}
            indices = bb.propagation.sobol_indices(model, at, seed=seed, **chosen)
        outputs.write_propagation(result, indices, density, out, not no_plots)
    outputs.show_result(result, out)
    finish(result.trustworthy)


@app.command()
def simulate(
    model: ModelFile,
    data: Annotated[
        Path | None, typer.Argument(metavar="[DATA]", help="A table with times, doses or columns.")
    ] = None,
    *,
    out: Folder,
    times: Annotated[list[str] | None, _TIMES] = None,
    values: Annotated[
        list[str] | None,
        option("NAME=VALUE...", "Values to use. Default: nominal, or prior medians.", "--set"),
    ] = None,
    seed: Seed = 0,
) -> None:
    """Solve the equations once."""
    from bayesbundle.cli import outputs

    at, given = read_times(times) if times else None, read_values(values or [])
    with outputs.folder(out, "simulate", model, data):
        outputs.write_simulation(bb.simulate(model, at, data=data, values=given, seed=seed), out)


@app.command("fit-many")
def fit_many(
    model: ModelFile,
    data: DataFile = None,
    *,
    by: Annotated[str, option("COLUMN", "It tells the data sets apart.")],
    out: Folder,
    engine: Engine = "bundle",
    bundle: BundleFile = None,
    draws: Draws = None,
    chains: Chains = 4,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = 0,
) -> None:
    """Fit many data sets through one bundle. Repeat the command to resume it."""
    arguments = _for_library(locals())
    from bayesbundle.cli import outputs, terminal

    with outputs.folder(out, "fit-many", model, data, bundle), terminal.progress_bars() as progress:
        fits = bb.fit_many(**arguments, out=out, progress=progress)
    outputs.show_result(fits, out, with_table=False)
    finish(fits.trustworthy)


@app.command()
def calibrate(
    model: ModelFile,
    data: DataFile = None,
    *,
    out: Folder,
    fits: Annotated[int, option("N", "How many data sets to simulate.")] = 200,
    engine: Engine = "bundle",
    bundle: BundleFile = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = 0,
    no_plots: NoPlots = False,
) -> None:
    """Fit data simulated from the priors, and test the posteriors against the truth."""
    arguments = _for_library(locals())
    from bayesbundle.cli import outputs, terminal

    with (
        outputs.folder(out, "calibrate", model, data, bundle, plots=not no_plots),
        terminal.progress_bars() as progress,
    ):
        calibration = bb.calibrate(**arguments, progress=progress)
        outputs.write_calibration(calibration, out, not no_plots)
    outputs.show_result(calibration, out)
    finish(calibration.trustworthy)


for command in questions.COMMANDS:
    app.command()(command)
