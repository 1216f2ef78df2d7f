"""report.html in a real browser, for a fit whose every text is hostile."""

import csv
import re
import tomllib
from itertools import islice

import pandas as pd
import pytest

import bayesbundle as bb
from bayesbundle.posterior.posterior import posterior_core
from bayesbundle.report import page as html_page
from bayesbundle.report.figures import further_figures
from bayesbundle.report.style import panels, png
from tests.cli.running import run
from tests.problems import DECAY, decay_data, write_model
from tests.report.browser import browser, show

SCRIPT, DOLLAR, FORMULA = "<script>document.title='run'</script>", "$x_", "=1+1"
TABLES = DECAY | {
    "time": {"column": "$t^$"},
    "definitions": {"half_life": "log(2)/k + 0*(" + " + ".join(["k*x0"] * 60) + ")"},
    "priors": {"k": "LogNormal(0, 1)"},
    "groups": {"column": "<b>", "priors": {"x0": "Normal(5, 3, low=0)"}},
    "observations": {SCRIPT: "Normal(x, 0.3)", DOLLAR: "Normal(x, 0.3)"},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    parts = [
        decay_data(i).assign(**{"<b>": label, DOLLAR: decay_data(i + 5)["y"]})
        for i, label in enumerate([FORMULA, "<img src=x>$\\"])
    ]
    data = pd.concat(parts).rename(columns={"y": SCRIPT, "time": "$t^$"})
    data.to_csv(folder / "<i>.csv", index=False)
    model = write_model(folder / "model.toml", TABLES)
    assert run("fit", model, folder / "<i>.csv", "--out", folder / "fit").status == 0
    later = ("--posterior", folder / "fit", "--times", 1, 7, "--out", folder / "later")
    assert run("propagate", model, *later).status == 0
    return folder


def test_both_pages_work_on_a_desktop_and_a_phone(folder):
    with browser() as driver:

        def each(selector, value):
            return driver.execute_script(
                f"return [...document.querySelectorAll('{selector}')].map(e => {value})"
            )

        for page, pictures in (("later", 1), ("fit", 6)):
            for width in (1280, 375):
                show(driver, folder / page / "report.html", width)
                assert each("html", "e.scrollWidth <= e.clientWidth && innerWidth") == [width]
                assert each("img", "e.naturalWidth > 300 && e.width > 300") == [True] * pictures
                assert each("#verdict", "e.getBoundingClientRect().top < 400") == [True]
                assert "can be trusted" in each("#verdict", "e.textContent")[0]
                # A fraction is really stacked, and no element came from the user's text.
                tops = each("mfrac > *", "e.getBoundingClientRect().top")
                assert tops[1] > tops[0] + 10
                assert each("script, b, i", "e.outerHTML") == []
                assert (
                    driver.execute_script("return performance.getEntriesByType('resource')") == []
                )
        assert SCRIPT in each("mtext", "e.textContent")
        assert f"x0[{FORMULA}]" in each("td", "e.textContent")
        assert "<i>.csv" in driver.title
        assert tomllib.loads(each("#model", "e.textContent")[0]) == TABLES
        assert each("#command", "e.textContent")[0].startswith("bayesbundle fit ")
        assert each("h2", "e.textContent")[:3] == ["Summary", "Data", "Fit"]
        assert each("nav a", "document.querySelector(e.hash).textContent") == each(
            "h2", "e.textContent"
        )
        # On the phone, the medians and intervals are on the first screen,
        assert each("#summary th", "e.textContent")[1:4] == ["median", "5%", "95%"]
        (box,) = each("#summary tr:nth-child(3) td:nth-child(4)", "e.getBoundingClientRect()")
        assert box["right"] < 375 and box["bottom"] < 650
        # a formula of 400 characters is all there to scroll through,
        assert max(each(".formulas .wide", "e.scrollWidth")) > 2000
        # and a wide figure stays legible until it is asked to shrink.
        assert each("[alt=Fit]", "e.width")[0] > 500
        each("[for=whole-fit]", "e.click()")
        assert each("[alt=Fit]", "e.width")[0] < 375


def test_no_cell_of_a_table_is_a_formula(folder, tmp_path):
    data = decay_data().assign(**{"@site": FORMULA})
    bb.fit_many(bb.Model(**DECAY), data, by="@site", out=tmp_path, engine="solver")
    for path in (*folder.glob("*/*.csv"), *tmp_path.glob("*.csv")):
        cells = [cell for row in csv.reader(path.read_text().splitlines()) for cell in row]
        assert not any(cell.startswith(("=", "+", "@")) for cell in cells)
    assert f"'{FORMULA}," in (tmp_path / "summary.csv").read_text()


def test_the_page_from_python_says_how_to_repeat_an_untrusted_fit(tmp_path):
    with pytest.warns(bb.UntrustworthyWarning):
        posterior = bb.fit(bb.Model(**DECAY), decay_data(), draws=20, seed=3)
    bb.write_report(posterior, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert re.search(r'id="verdict" class="bad">Do not trust', page)
    assert "draws=20, chains=4, seed=3" in page
    assert '<td class="short">' in page


def test_a_long_page_folds_its_bulk_and_links_to_its_advice(decay_fit, tmp_path, monkeypatch):
    monkeypatch.setattr(bb.Posterior, "advice", ["Mend the model."])
    monkeypatch.setattr(bb.Posterior, "methods", "word " * 1000)
    monkeypatch.setattr(html_page, "formulas", lambda _: {"Equations": ["<math></math>"] * 21})
    picture = png(panels(1, alone=(1, 1))[0])
    html_page.write_page(decay_fit, tmp_path / "page.html", {"fit": picture, "fit 2": picture})
    page = (tmp_path / "page.html").read_text("utf-8")
    folded = re.findall("<summary>(.*?)<", page)
    assert folded[:3] == ["Fit, page 2", "The paragraph, with its references", "Equations (21)"]
    (target,) = re.findall(r'href="#([\w-]+)">See the advice', page)
    assert f'id="{target}">Advice<' in page


def test_an_answer_that_is_a_table_comes_before_its_figure(decay_fit, tmp_path):
    bb.write_report(bb.design(decay_fit, times=[5, 6]), tmp_path / "page.html")
    headings = re.findall("<h2.*?>(.*?)<", (tmp_path / "page.html").read_text("utf-8"))
    assert headings[:2] == ["Summary", "Candidates"]


def test_a_fit_that_was_never_checked_has_no_plot_of_the_check(decay_fit, monkeypatch):
    monkeypatch.setitem(posterior_core(decay_fit).run["verification"], "draws_checked", 0)
    assert [key for key, _ in islice(further_figures(decay_fit), 2)][1] != "check"


def test_notebooks_get_html_in_which_text_stays_text(folder):
    posterior = bb.Posterior.load(folder / "fit")
    for thing, expected in (
        (posterior, "can be trusted"),
        (posterior.model, "&lt;script&gt;"),
        (posterior.bundle, "<mfrac>"),
    ):
        assert expected in thing._repr_html_()
        assert not re.search("<script|<img|each <b>", thing._repr_html_())
