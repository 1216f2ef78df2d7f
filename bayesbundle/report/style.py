"""What the plots share: colours, labels, panels and saving. Nothing global is changed."""

import io
import math
import re
import textwrap
import unicodedata
from typing import Any

from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesbundle.expressions.names import GREEK, split_name
from bayesbundle.model.labels import AxisLabels
from bayesbundle.report.fonts import add_fallbacks, quiet_about_glyphs, warn_of_boxes

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
# The colour of data and true values.
INK = "#222222"
# The colour of priors and guide lines.
GREY = "#999999"
# More panels in one figure would be too small to read.
MOST_PANELS = 12
# So many characters fit beside a small panel.
_LINE = 28
# A longer name stands above its panel, in lines of _LINE_ABOVE characters.
_LONGEST_BESIDE = 24
_LINE_ABOVE = 34
# A line of a label takes so many inches.
LINE_HEIGHT = 0.17
# In vector files, text stays text that can be edited, and nothing depends on the date or on chance.
_VECTOR_STYLE = {"pdf.fonttype": 42, "svg.fonttype": "none", "svg.hashsalt": "bayesbundle"}
_UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


class Plot(Figure):
    """A figure that a notebook shows without pyplot having been loaded, and that finds fonts for
    its labels."""

    has_boxes = False

    def draw(self, renderer: Any) -> None:
        self.has_boxes = not add_fallbacks(self)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        return png(self)


def plain(text: str) -> str:
    """Escape a user's text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


class _Wrapper(textwrap.TextWrapper):
    """A wrapper that also breaks a name after its underscores."""

    wordsep_re = re.compile(r"(\s+|(?<=\w[_-])(?=\w))")


def wrapped(text: str, width: int = _LINE) -> str:
    """Escape a user's text, and break it into lines, which by default fit beside a small panel."""
    # A Chinese character is as wide as two letters.
    wide = sum(unicodedata.east_asian_width(x) in "WF" for x in text)
    wrapper = _Wrapper(width * len(text) // (len(text) + wide) if wide else width)
    return plain("\n".join(map(wrapper.fill, text.splitlines())))


def short_label(name: str, labels: AxisLabels, typeset: bool = False) -> str:
    """Return a name's label, or else the name, in lines that fit beside a small panel."""
    text = labels.of(name)
    return label(name) if typeset and not text and len(name) <= _LINE else wrapped(text or name)


def name_panel(ax: Any, name: str, labels: AxisLabels, prefix: str = "") -> None:
    """Name what a panel shows. A name that is too long to stand beside it goes above its title,
    and needs `room_above`."""
    if labels.of(name) or len(name) <= _LONGEST_BESIDE:
        ax.set_ylabel(wrapped(f"{prefix} of " * bool(prefix) + (labels.of(name) or name)))
    else:
        ax.set_title(f"{wrapped(name, _LINE_ABOVE)}\n{ax.get_title()}".strip(), fontsize=9)
        ax.set_ylabel(prefix)


def room_above(figure: Any) -> None:
    """Make a figure taller by what its titles take beyond one line."""
    lines = max(ax.get_title().count("\n") for ax in figure.axes)
    rows = figure.axes[0].get_gridspec().nrows
    figure.set_figheight(figure.get_figheight() + rows * lines * LINE_HEIGHT)


def label(name: str, labels: AxisLabels | None = None) -> str:
    """Return a name's label, or else the name with Greek letters and subscripts typeset."""
    if text := labels and labels.of(name):
        return wrapped(text)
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


def _fits_across(legend: Any, figure: Any) -> bool:
    with quiet_about_glyphs():
        return bool(legend.get_window_extent().width <= figure.bbox.width)


def legend_above(figure: Any, title: str = "", most_columns: int = 12) -> None:
    entries = {}
    for ax in figure.axes:
        entries.update({text: handle for handle, text in zip(*ax.get_legend_handles_labels())})  # noqa: B905
    columns = 2 if figure.get_figwidth() < 7 and len(entries) > 3 else len(entries)
    columns = min(columns, most_columns)
    where = "outside upper center" if figure.get_constrained_layout() else "upper center"
    for count in range(max(columns, 1), 0, -1):
        legend = figure.legend(
            entries.values(), entries, loc=where, ncols=count, title=title, frameon=False
        )
        if count == 1 or _fits_across(legend, figure):
            return
        legend.remove()


def _saved(figure: Any, format: str, **options: Any) -> bytes:
    with quiet_about_glyphs():
        figure.savefig(buffer := io.BytesIO(), format=format, **options)
    # An SVG file leaves the fonts to its viewer.
    if figure.has_boxes and format != "svg":
        warn_of_boxes()
    return buffer.getvalue()


def png(figure: Any) -> bytes:
    dpi = min(130, 4000 / max(figure.get_size_inches()))
    return _saved(figure, "png", dpi=dpi, pil_kwargs={"compress_level": 3})


def rendered(figure: Any, format: str) -> bytes:
    """Return a figure as the content of a file."""
    if format == "png":
        return png(figure)
    with rc_context(_VECTOR_STYLE):
        return _saved(figure, format, metadata=_UNDATED[format])
