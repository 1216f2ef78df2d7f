"""The manual's examples run, its tutorial tells the truth, and its reference is whole."""

import inspect
import re
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import typer

import bayesbundle as bb
from bayesbundle.cli.commands import app
from tests.pages import BLOCK, DOCS, TUTORIAL, pictures, run_examples
from tests.problems import ROOT
from tests.test_public import CONSTRUCTED

PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
PUBLIC = [
    line.partition("(")[0]
    for line in (ROOT / "tests" / "public.txt").read_text().splitlines()
    if line[0] not in "$["
]


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if "```python" in p.read_text("utf-8") and p != TUTORIAL],
    ids=lambda page: page.name,
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "case_studies" / "receptor", "case_studies/receptor")
    run_examples(page)


def wording(text):
    """Its lines without their numbers, whose last digits depend on the processor."""
    bare = re.sub(r"-?\d[\d.]*(e[-+]\d+)?", "#", text)
    return {" ".join(line.split()) for line in bare.splitlines()} - {"", "..."}


def test_the_tutorial_plays_out_as_told(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    played = run_examples(TUTORIAL)
    for quote, output in played.quotes:
        assert wording(quote) <= wording(output), output
    assert all(source.exists() for source in pictures(TUTORIAL).values())
    assert (tmp_path / "two/report.html").exists() and (tmp_path / "forecast/report.html").exists()

    one, two = bb.Posterior.load("one"), bb.Posterior.load("two")
    assert "misses 'conc' systematically" in " ".join(one.advice) and not two.advice
    # These figures are from importance sampling on the closed forms.
    assert one["sigma"].mean() == pytest.approx(0.6, abs=0.02)
    evidences = pd.read_csv("comparison/summary.csv", index_col="fit")["log_evidence"]
    assert evidences["two"] - evidences["one"] == pytest.approx(34.5, abs=0.2)
    forecast = pd.read_csv("forecast/summary.csv").query("state == 'C'")
    assert forecast["mean"].tolist() == pytest.approx([1.100, 1.855, 2.375, 2.734], abs=0.01)
    assert (forecast["q05"] > 2).tolist() == (forecast["q95"] > 2).tolist() == [0, 0, 1, 1]
    # The troughs go as the dose, so 2 < C < 4 needs 323 to 439 mg.
    assert 340 < pd.read_csv("choice/summary.csv")["dose"][0] < 420
    assert pd.read_csv("profile/summary.csv").notna().all(axis=None)

    script, summary = runpy.run_path(str(DOCS / "tutorial" / "simulate.py")), two.summary()
    outside = [k for k, x in script["TRUTH"].items() if not summary.q05[k] < x < summary.q95[k]]
    assert outside == ["V_tissue"]
    # The best further sample is taken about when the drug reaches the limit of detection.
    best = pd.read_csv("design/summary.csv")["time"][0]
    assert script["concentration"](best) == pytest.approx(0.5, rel=0.25)
    # The equations are linear, so the doses add up.
    troughs = np.cumsum([script["concentration"](hours) for hours in forecast["time"]])
    assert all(f"{trough:.2f}" in TUTORIAL.read_text("utf-8") for trough in troughs)
    assert list(troughs > 2) == [False, False, True, True]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            # The reference gets its anchors when the site is built.
            if anchor and target.name != "reference.md":
                assert anchor in anchors(target), f"{page.name}: {name}#{anchor}"


def test_the_readme_and_the_site_list_every_page():
    for listing in ("README.md", ".mkdocs.yml"):
        text = (ROOT / listing).read_text("utf-8")
        assert [page.name for page in PAGES[1:] if page.name not in text] == [], listing


def described(thing, section):
    """The names that have a description in that section of a Google-style docstring."""
    found = re.search(rf"^{section}:\n((?: +.*\n?)+)", inspect.getdoc(thing) or "", re.MULTILINE)
    return re.findall(r"^    \**(\w+): +\S", found[1] if found else "", re.MULTILINE)


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_and_argument_is_documented(name):
    *path, last = name.split(".")
    owner = bb
    for key in path:
        owner = getattr(owner, key)
    if inspect.isclass(owner) and last in described(owner, "Attributes"):
        return
    thing = getattr(owner, last)
    # A plain value has its type's docstring, and so says nothing.
    assert thing.__doc__ and thing.__doc__ != type(thing).__doc__
    if inspect.isroutine(thing) or last in CONSTRUCTED:
        arguments = inspect.signature(thing).parameters
        wanted = [key for key in arguments if key != "self" and not key.startswith("_")]
        assert sorted(described(thing, "Args")) == sorted(wanted)


def test_the_reference_has_every_public_name():
    """Each entry brings its members with it."""
    text = (DOCS / "reference.md").read_text("utf-8")
    wanted = {*bb.__all__, *(f"propagation.{name}" for name in bb.propagation.__all__)}
    entries = re.findall(r"^::: bayesbundle\.(\S+)$", text, re.MULTILINE)
    assert sorted(entries) == sorted(wanted - {"propagation"})


def test_each_command_and_flag_has_help():
    for name, command in typer.main.get_command(app).commands.items():
        assert command.help, name
        assert [option.name for option in command.params if not option.help] == [], name


@pytest.mark.long
def test_the_site_has_the_whole_interface_and_loads_nothing_from_elsewhere(tmp_path):
    pytest.importorskip("mkdocstrings", reason="it needs the docs extra")
    build = [sys.executable, "-m", "mkdocs", "build", "-f", ".mkdocs.yml", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    reference = (tmp_path / "reference.html").read_text("utf-8")
    for name in PUBLIC:
        owner, _, last = name.rpartition(".")
        if f'id="bayesbundle.{name}"' not in reference:
            # An attribute is listed under its class's heading.
            entry = reference.partition(f'id="bayesbundle.{owner}"')[2].partition("<h3")[0]
            assert f">{last}</" in entry, name
    sections = (tmp_path / "commands.html").read_text("utf-8").split("<h2")[1:]
    commands = typer.main.get_command(app).commands.values()
    for command, section in zip(commands, sections, strict=True):
        flags = [option.opts[0] for option in command.params if option.opts[0][0] == "-"]
        assert [flag for flag in flags if f"<code>{flag}" not in section] == [], command.name
    for page in tmp_path.rglob("*.html"):
        loaded = r"""<(?!a )[^>]*\b(?:src|href)=["']?(?:https?:)?//"""
        assert not re.search(loaded, page.read_text("utf-8")), page.name
