"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

# The exit status when nothing could be done with the input.
BAD_INPUT = 2
# The exit status when results were written that must not be trusted.
UNTRUSTWORTHY = 3


def option(metavar: str, meaning: str, *flags: str) -> Any:
    """Return an option that takes a value. By default its flag is the parameter's name."""
    return typer.Option(*flags, metavar=metavar, help=meaning)


def finish(good: bool) -> None:
    raise typer.Exit(0 if good else UNTRUSTWORTHY)


_MODEL = typer.Argument(metavar="MODEL", help="A model, SBML, PEtab YAML or COMBINE (.omex) file.")
_DATA = typer.Argument(metavar="[DATA]", help="The table of measurements. PEtab has its own.")
ModelFile = Annotated[Path, _MODEL]
DataFile = Annotated[Path | None, _DATA]
Folder = Annotated[Path, option("DIR", "The folder for the results.", "--out")]
Seed = Annotated[int, option("N", "One seed gives one result.")]
NoPlots = Annotated[bool, typer.Option("--no-plots", help="Skip the plots and the report.")]
Minutes = Annotated[float | None, option("M", "Stop then, with what there is.")]
