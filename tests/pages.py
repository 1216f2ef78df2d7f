"""Running the examples of a page of the manual, in order and in the current folder.

`python -m tests.pages` remakes the pictures of the tutorial and the gallery.
"""

import contextlib
import importlib
import io
import re
import runpy
import shlex
import tempfile
import tomllib
import warnings
from pathlib import Path
from types import SimpleNamespace

import bayesbundle as bb
from tests.cli.running import run
from tests.problems import ROOT

DOCS = ROOT / "docs"
TUTORIAL, GALLERY = DOCS / "tutorial.md", DOCS / "gallery.md"
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_PICTURE_WIDTH = 640


def _run_commands(code):
    for program, line in re.findall(r"^(bayesbundle|python) (.*)", code, re.MULTILINE):
        words = shlex.split(line, comments=True)
        if program == "python":
            runpy.run_path(str(ROOT / words[0]), run_name="__main__")
        else:
            done = run(*words)
            assert done.status == 0, done.out + done.err
            print(done.out)


def run_examples(page):
    """The Python examples' `names`, and as `quotes` each text block with the output before it."""
    names, quotes, output = {}, [], ""
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "text":
            quotes.append((code, output))
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if named := re.match(r"# (\w+\.(?:toml|csv))\n", code):
                Path(named[1]).write_text(code, "utf-8")
            elif language == "toml":
                # A fragment must make sense as part of a model.
                tables = tomllib.loads(code)
                states = dict.fromkeys(["x", *tables.get("doses", ())], 0)
                assert bb.Model(equations=states, initial=states, **tables).states
            elif language == "python":
                with warnings.catch_warnings(action="error", category=bb.UntrustworthyWarning):
                    exec(compile(code, page.name, "exec"), names)
            elif language == "sh":
                _run_commands(code)
        output = printed.getvalue()
    return SimpleNamespace(names=names, quotes=quotes)


def pictures(page):
    """Each picture, and the file that it is a copy of: one-fit.png is a run's one/fit.png."""
    names = re.findall(rf"\]\({page.stem}/(.+?\.png)\)", page.read_text("utf-8"))
    return {DOCS / page.stem / name: Path(name.replace("-", "/")) for name in names}


def _run_tutorial():
    print(*(output for _, output in run_examples(TUTORIAL).quotes), sep="\n")


def _run_case_studies():
    for folder in dict.fromkeys(source.parent for source in pictures(GALLERY).values()):
        print(f"\n# {folder}")
        files = ROOT / "case_studies" / folder
        if files.is_dir():
            print(run("fit", files / "model.toml", files / "data.csv", "--out", folder).out)
        else:
            folder.mkdir()
            importlib.import_module(f"case_studies.{folder}").main(folder, False)


def _remake(page, make):
    from PIL import Image

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        make()
        for picture, source in pictures(page).items():
            with Image.open(source) as image:
                image.thumbnail((_PICTURE_WIDTH, image.height), Image.Resampling.LANCZOS)
                image.convert("RGB").quantize(128).save(picture, optimize=True)


if __name__ == "__main__":
    _remake(TUTORIAL, _run_tutorial)
    _remake(GALLERY, _run_case_studies)
