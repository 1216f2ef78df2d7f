"""Fonts for labels in scripts that matplotlib's own font lacks, such as Chinese."""

import contextlib
import functools
import logging
import warnings
from collections.abc import Iterator
from typing import Any

from matplotlib import cbook, font_manager
from matplotlib.text import Text

from bayesbundle.runtime.errors import InputWarning

# What fonts raise if they cannot be scaled or read, as those of coloured emoji do.
_UNUSABLE = (OSError, RuntimeError, ValueError, NotImplementedError)


def _has(path: str, character: str) -> bool:
    try:
        return bool(font_manager.get_font(path).get_char_index(ord(character)))
    except _UNUSABLE:
        return False


@functools.cache
def _installed() -> list[Any]:
    """Return the upright fonts, with the plainest first."""
    manager = font_manager.fontManager
    # matplotlib keeps its list on disk, so it misses any font that was installed later.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(*_UNUSABLE):
            manager.addfont(path)
    # A font of last resort claims every character, and draws a box for each.
    fonts = [
        font
        for font in manager.ttflist
        if font.style == "normal" and "lastresort" not in font.name.lower().replace(" ", "")
    ]
    return sorted(fonts, key=lambda font: (font.weight != 400, "Sans" not in font.name, font.name))


@functools.cache
def _family_with(character: str) -> str | None:
    return next((font.name for font in _installed() if _has(font.fname, character)), None)


def add_fallbacks(figure: Any) -> bool:
    """Give each text the fonts that it needs, and return whether all characters have one."""
    is_whole = True
    for text in figure.findobj(lambda x: isinstance(x, Text) and not x.get_text().isascii()):
        words, own = text.get_text(), text.get_fontfamily()
        first = font_manager.findfont(text.get_fontproperties())
        found = [_family_with(x) for x in words if x.isprintable() and not _has(first, x)]
        is_whole &= None not in found
        if more := [name for name in dict.fromkeys(found) if name and name not in own]:
            # Beside mathematics, matplotlib uses only the first family.
            text.set_fontfamily([*more, *own] if cbook.is_math_text(words) else [*own, *more])
    return is_whole


@contextlib.contextmanager
def quiet_about_glyphs() -> Iterator[None]:
    """Hold back matplotlib's message for each character that it cannot draw."""

    def is_other(record: logging.LogRecord) -> bool:
        return "glyph" not in str(record.msg) and "font weight" not in str(record.msg)

    loggers = [logging.getLogger(f"matplotlib.{name}") for name in ("mathtext", "font_manager")]
    for logger in loggers:
        logger.addFilter(is_other)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_other)


@functools.cache
def warn_of_boxes() -> None:
    """Warn only once, since a report has many figures with the same labels."""
    warnings.warn(
        "no installed font has all the characters of the labels, so the figures show boxes for "
        "some. Install a font for their script, such as Noto Sans CJK for Chinese, Japanese and "
        "Korean, or give other names under [labels].",
        InputWarning,
        stacklevel=2,
    )
