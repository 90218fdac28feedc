"""The manual's pages and examples, read from the Markdown, and the commands that it describes."""

import re
from pathlib import Path
from typing import NamedTuple

import typer.main

from parcelmesh.cli.program import app

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_BLOCK = re.compile(r"^(?:<!-- not run: ([^\n]+) -->\n)?```(\w*)\n(.*?)^```$", re.M | re.S)


class Block(NamedTuple):
    why_not_run: str
    language: str
    text: str

    def command_lines(self):
        lines = self.text.replace("\\\n", " ").splitlines()
        if self.language == "console":
            return [line.removeprefix("$ ") for line in lines if line.startswith("$ ")]
        return [line for line in lines if line.strip()]


def blocks(page):
    return [Block(*found) for found in _BLOCK.findall(page.read_text(encoding="utf-8"))]


def prose(page):
    return _BLOCK.sub("", page.read_text(encoding="utf-8"))


def commands():
    """Each by the words that call it, such as `("parcelmesh", "sim", "chaos")`."""

    def below(words, command):
        yield words, command
        for name, each in getattr(command, "commands", {}).items():
            yield from below((*words, name), each)

    return dict(below(("parcelmesh",), typer.main.get_command(app)))
