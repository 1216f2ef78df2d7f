"""Labels that are long, or in other scripts."""

import warnings

import pytest

from bayesbundle.report import fonts
from bayesbundle.report.style import logged, panels, png, rendered
from bayesbundle.runtime.errors import InputWarning


def titled(text):
    figure, (ax,) = panels(1, alone=(2, 1))
    ax.set_title(text)
    return figure


@pytest.mark.parametrize("dress", [str, logged])
def test_a_character_that_the_usual_font_lacks_is_drawn_from_another(dress, caplog):
    """Of matplotlib's own fonts, only STIX has this hiragana."""
    figure = titled(dress("の"))
    with warnings.catch_warnings(action="error"):
        figure.canvas.draw()
    assert "glyph" not in caplog.text


def test_characters_that_no_font_has_get_one_warning(monkeypatch, caplog):
    monkeypatch.setattr(fonts, "_family_with", lambda _: None)
    fonts.warn_of_boxes.cache_clear()
    with warnings.catch_warnings(record=True, action="always") as caught:
        rendered(titled("浓度"), "svg")
        assert not caught
        png(titled("浓度"))
        png(titled(logged("速率")))
    assert [x.category for x in caught] == [InputWarning]
    assert "Install a font" in str(caught[0].message) and "glyph" not in caplog.text
