"""What the plots share: colours, labels, panels and saving. Nothing global is changed."""

import io
import math
import re
import textwrap
import warnings
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesbundle.expressions.names import GREEK, split_name

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
# The colour of data and true values.
INK = "#222222"
# The colour of priors and guide lines.
GREY = "#999999"
# More panels in one figure would be too small to read.
MOST_PANELS = 12


class Plot(Figure):
    """A figure that a notebook shows without pyplot having been loaded."""

    def _repr_png_(self) -> bytes:
        return png(self)


def plain(text: str) -> str:
    """Escape a user's text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def wrapped(text: str) -> str:
    """Escape a user's text, and break it into lines that fit beside a small panel."""
    return plain("\n".join(textwrap.fill(line, 28) for line in text.splitlines()))


def label(name: str) -> str:
    """Return a parameter's name with Greek letters and subscripts typeset."""
    head, bracket, index = name.partition("[")
    base, subscript = split_name(head)
    if not re.fullmatch(r"[A-Za-z0-9_]+", head) or not base.isalpha():
        return plain(name)
    if base not in GREEK and len(base) > 1 and not subscript:
        return plain(name)

    def typeset(word: str) -> str:
        if word in GREEK:
            return f"\\{word}"
        return word if len(word) == 1 else "\\mathrm{" + word.replace("_", r"\_") + "}"

    lowered = f"_{{{typeset(subscript)}}}" if subscript else ""
    return f"${typeset(base)}{lowered}${plain(bracket + index)}"


def logged(title: str) -> str:
    return f"log$_{{10}}$ {title}"


def new_figure(width: float, height: float, **options: Any) -> Figure:
    figure = Plot(figsize=(width, height), **options)
    FigureCanvasAgg(figure)
    return figure


def panels(
    count: int,
    columns: int = 3,
    size: tuple[float, float] = (4.0, 2.9),
    alone: tuple[float, float] = (6.4, 4.0),
) -> tuple[Any, list[Any]]:
    """Return a figure and its axes. Each panel has `size`, or `alone` if it is the only one."""
    columns = min(count, 2 if count == 4 and columns == 3 else columns)
    rows = math.ceil(count / columns)
    width, height = alone if count == 1 else (size[0] * columns, size[1] * rows + 0.4)
    figure = new_figure(width, height, layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        # The ticks are few enough that years fit side by side.
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return figure, axes


def legend_above(figure: Any, title: str = "") -> None:
    entries = {}
    for ax in figure.axes:
        entries.update({text: handle for handle, text in zip(*ax.get_legend_handles_labels())})  # noqa: B905
    columns = 2 if figure.get_figwidth() < 7 and len(entries) > 3 else len(entries)
    where = "outside upper center" if figure.get_constrained_layout() else "upper center"
    figure.legend(entries.values(), entries, loc=where, ncols=columns, title=title, frameon=False)


def png(figure: Any) -> bytes:
    buffer, dpi = io.BytesIO(), min(130, 4000 / max(figure.get_size_inches()))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
