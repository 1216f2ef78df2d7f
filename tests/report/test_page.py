"""report.html in a real browser, for a fit whose every text is hostile."""

import csv
import re
import tomllib

import pandas as pd
import pytest

import bayesbundle as bb
from tests.cli.running import run
from tests.problems import DECAY, decay_data, write_model
from tests.report.browser import browser, show

SCRIPT, DOLLAR, FORMULA = "<script>document.title='run'</script>", "$x_", "=1+1"
TABLES = DECAY | {
    "time": {"column": "$t^$"},
    "definitions": {"half_life": "log(2)/k + 0*(" + " + ".join(["k*x0"] * 30) + ")"},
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
        assert each("h2", "e.textContent")[:3] == ["Data", "Summary", "Fit"]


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


def test_notebooks_get_html_in_which_text_stays_text(folder):
    posterior = bb.Posterior.load(folder / "fit")
    for thing, expected in (
        (posterior, "can be trusted"),
        (posterior.model, "&lt;script&gt;"),
        (posterior.bundle, "<mfrac>"),
    ):
        assert expected in thing._repr_html_()
        assert not re.search("<script|<img|each <b>", thing._repr_html_())
