"""What the commands show. Users' text is never read as markup."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from bayesbundle.runtime.progress import Lines, status_of

# A longer table would scroll its own header away. The rest is in the CSV file.
_MOST_ROWS = 30


def say(text: str, style: str = "", error: bool = False) -> None:
    printable = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
    console = Console(stderr=error)
    console.print(Text(printable, style), soft_wrap=not console.is_terminal)


@contextmanager
def progress_bars() -> Iterator[Any]:
    """Yield a progress callback. Into a file or pipe, it writes lines."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield Lines()
        return
    tasks: dict[str, Any] = {}
    status = TextColumn("{task.fields[status]}", markup=False)
    columns = (TextColumn("{task.description:<9}"), BarColumn(20), TimeElapsedColumn(), status)
    with Progress(*columns, console=console, refresh_per_second=5) as bars:

        def show(stage: str, done: float) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=1.0, status="")
            elif done < 1 and bars.tasks[tasks[stage]].finished:
                bars.reset(tasks[stage], status="")
            bars.update(tasks[stage], completed=done, status=status_of(stage))

        yield show


def show_table(columns: Mapping[str, Sequence[Any]], rest_in: str) -> None:
    from bayesbundle.posterior.core import cell_text

    table, rows = Table(box=None, pad_edge=False), list(zip(*columns.values(), strict=True))
    for key, column in columns.items():
        textual = isinstance(column[0], str)
        table.add_column(Text(key), justify="left" if textual else "right", overflow="fold")
    for row in rows[:_MOST_ROWS]:
        cells = (cell_text(key, cell) for key, cell in zip(columns, row, strict=True))
        table.add_row(*map(Text, cells))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(table)
    if len(rows) > _MOST_ROWS:
        say(f"... and {len(rows) - _MOST_ROWS} more rows in {rest_in}")


def show_verdict(verdict: str, good: bool, notes: Sequence[str] = ()) -> None:
    say("\n" + verdict, "bold green" if good else "bold red")
    for note in notes:
        say(f"- {note}")
