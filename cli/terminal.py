"""Printing. Names come from other people, so none is read as markup or as an escape code."""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from rich.table import Table
    from rich.text import Text

ID_DIGITS_SHOWN = 6  # the last ones: every id begins alike


class Branch(NamedTuple):
    label: str
    branches: Sequence["Branch"] = ()


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else "\N{REPLACEMENT CHARACTER}" for char in text)


def fact_lines(facts: Mapping[str, str]) -> list[str]:
    width = max(map(len, facts))
    return [f"{label:<{width}}  {printable(value)}" for label, value in facts.items()]


def show_facts(facts: Mapping[str, str], closing: str | None = None) -> None:
    """One write, never wrapped, so that each value can be copied or read by a script."""
    lines = fact_lines(facts)
    print("\n".join([*lines, "", printable(closing)] if closing else lines), flush=True)


def table_of(
    headings: Sequence[str], rows: Iterable[Sequence["str | Text"]], *, numbers: int = 0
) -> "Table":
    """The last `numbers` columns are set to the right."""
    from rich.table import Column, Table
    from rich.text import Text

    columns = [Column(heading, overflow="fold") for heading in headings]
    for column in columns[len(columns) - numbers :]:
        column.justify = "right"
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(printable(cell)) if isinstance(cell, str) else cell for cell in row))
    return table


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich.console import Console

    Console().print(table_of(headings, rows))


def show_tree(root: Branch) -> None:
    """On standard error, beside a command's real output."""
    from rich.console import Console
    from rich.text import Text
    from rich.tree import Tree

    def grown(branch: Branch) -> Tree:
        tree = Tree(Text(printable(branch.label), overflow="fold"))
        tree.children = list(map(grown, branch.branches))
        return tree

    Console(stderr=True).print(grown(root))


@contextmanager
def progress_bars() -> Generator[Callable[[str, float], None]]:
    """One for each name that is reported, on standard error if that is a terminal."""
    from rich.console import Console
    from rich.progress import Progress, TaskID

    console = Console(stderr=True)
    tasks: dict[str, TaskID] = {}
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bars:

        def show(name: str, done: float) -> None:
            if name not in tasks:
                tasks[name] = bars.add_task(name, total=1)
            bars.update(tasks[name], completed=done)

        yield show


def size_text(count: float) -> str:
    for unit, size in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{count / size:.3g} {unit}"
    return f"{count:g} bytes"


def duration_text(seconds: float) -> str:
    for unit, length in (("d", 86_400), ("h", 3600), ("m", 60)):
        if seconds and seconds % length == 0:
            return f"{seconds / length:g}{unit}"
    return f"{seconds:g}s"
