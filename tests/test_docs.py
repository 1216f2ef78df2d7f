"""The examples in the README and the docs run, each page's in order and in one folder."""

import re
import shlex
import shutil
import tomllib
import warnings

import pytest

import bayesbundle as bb
from tests.cli.running import run
from tests.problems import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "case_studies" / "receptor", "case_studies/receptor")
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if named := re.match(r"# (\w+\.(?:toml|csv))\n", code):
            (tmp_path / named[1]).write_text(code, "utf-8")
        elif language == "toml":
            # A fragment must make sense as part of a model.
            tables = tomllib.loads(code)
            states = dict.fromkeys(["x", *tables.get("doses", ())], 0)
            assert bb.Model(equations=states, initial=states, **tables).states
        elif language == "python":
            with warnings.catch_warnings(action="error", category=bb.UntrustworthyWarning):
                exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in re.findall(r"^bayesbundle (.*)", code, re.MULTILINE):
                done = run(*shlex.split(line, comments=True))
                assert done.status == 0, done.out + done.err


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
