"""What the plots share: colours, labels, panels and saving. Nothing global is changed."""

import io
import math
import re
import warnings
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from bayesbundle._files import atomic
from bayesbundle._types import PathLike

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
INK, GREY = "#222222", "#999999"

_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
GREEK = dict(zip(_NAMES.split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", strict=True))


class Plot(Figure):
    """A figure that a notebook shows without pyplot having been loaded."""

    def _repr_png_(self) -> bytes:
        return png(self)


def plain(text: str) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def split_name(name: str) -> tuple[str, str]:
    """A name's base and subscript: `sigma_hare` and `x0` have one."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+))", name)
    return (match[1], match[2] or match[3]) if match else (name, "")


def label(name: str) -> str:
    """A parameter's name with Greek letters and subscripts typeset."""
    head, bracket, index = name.partition("[")
    base, subscript = split_name(head)
    if not re.fullmatch(r"[A-Za-z0-9_]+", head) or not base.isalpha():
        return plain(name)
    if base not in GREEK and len(base) > 1 and not subscript.isdigit():
        return plain(name)

    def typeset(word: str) -> str:
        if word in GREEK:
            return f"\\{word}"
        return word if len(word) == 1 else "\\mathrm{" + word.replace("_", r"\_") + "}"

    lowered = f"_{{{typeset(subscript)}}}" if subscript else ""
    return f"${typeset(base)}{lowered}${plain(bracket + index)}"


def new_figure(width: float, height: float, **options: Any) -> Figure:
    figure = Plot(figsize=(width, height), **options)
    FigureCanvasAgg(figure)
    return figure


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (4.0, 2.9)
) -> tuple[Any, list[Any]]:
    """A figure and its axes."""
    columns = min(count, 2 if count == 4 and columns == 3 else columns)
    rows = math.ceil(count / columns)
    width, height = (6.4, 4.0) if count == 1 else (size[0] * columns, size[1] * rows + 0.4)
    figure = new_figure(width, height, layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend_above(figure: Any) -> None:
    entries = {}
    for ax in figure.axes:
        entries.update({text: handle for handle, text in zip(*ax.get_legend_handles_labels())})  # noqa: B905
    columns = 2 if figure.get_figwidth() < 7 and len(entries) > 3 else len(entries)
    figure.legend(
        entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False
    )


def png(figure: Any) -> bytes:
    buffer, longest = io.BytesIO(), max(figure.get_size_inches())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(
            buffer, format="png", dpi=min(130, 4000 / longest), pil_kwargs={"compress_level": 3}
        )
    return buffer.getvalue()


def write_png(path: PathLike, content: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)
