"""MkDocs hooks: the README is the site's first page, and the commands come from the Typer app."""

import inspect
import re
from pathlib import Path

import typer
from mkdocs.structure.files import File

from bayesbundle.cli.commands import app

README = Path(__file__).parents[1] / "README.md"
# It tells those who read a page's source what the site has in its place.
_ASIDE = re.compile(r"^> On the site .*", re.MULTILINE)


def on_files(files, config):
    text = re.sub(r"(?<=[(\"])docs/", "", README.read_text("utf-8"))
    files.append(File.generated(config, "index.md", content=text))
    return files


def on_page_markdown(markdown, page, **_):
    markdown = _ASIDE.sub("", markdown).replace("](../README.md", "](index.md")
    if page.file.src_uri == "commands.md":
        markdown += "\n\n".join(map(_section, typer.main.get_command(app).commands.values()))
    return markdown


def _written(parameter):
    if parameter.param_type_name == "argument":
        return parameter.metavar
    return " ".join(filter(None, [parameter.opts[0], parameter.metavar]))


def _section(command):
    needed = [p for p in command.params if p.required or p.param_type_name == "argument"]
    usage = ["bayesbundle", command.name, *map(_written, needed)]
    usage += ["[OPTIONS]"] * (len(needed) < len(command.params))
    lines = [f"## {command.name}", "", inspect.cleandoc(command.help), ""]
    lines += ["```text", " ".join(usage), "```", "", "| argument | meaning |", "|---|---|"]
    for parameter in command.params:
        default = parameter.default
        remark = "" if default is None or default is False else f" Default: {default}."
        lines.append(f"| `{_written(parameter)}` | {parameter.help}{remark} |")
    return "\n".join(lines)
