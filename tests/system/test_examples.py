"""The manual's examples run as written, on a host with no route to anywhere.

The peers of "Getting started" serve throughout. What another page starts ends with that page.
"""

import json
import re
import shlex
import shutil
import signal
import sys
from itertools import takewhile
from pathlib import Path

import pytest
import typer

from support.manual import PAGES, ROOT, blocks, commands
from support.system.lan import open_lan
from support.system.prerequisites import require

FIRST_PAGE = ROOT / "docs" / "getting-started.md"
MEASUREMENTS = {"experiments.md", "performance.md", "reliability.md"}  # their commands take minutes

SERVICE, BACKEND = "https://example.org/features", "http://127.0.0.1:7700"
GATEWAY = "http://127.0.0.1:7800"
INVITE = r"\b(?:[0-9A-Z]{4}-){7}[0-9A-Z]{4}\b"
READY = {
    "parcelmesh start": INVITE,
    "parcelmesh join": r"http://127\.0\.0\.1:\d+",
    "parcelmesh backend": r"http://127\.0\.0\.1:\d+",
    "parcelmesh sim --live": r"#token=",
    "parcelmesh supervise": r"Keeping \d+ to",
}
"""What each command that runs until Ctrl-C prints once it serves."""
NOTHING_FOUND = r'"numberReturned": ?0\b|\b0 (?:features? )?found|^0 features|^No features'


def examples(page):
    if page.name in MEASUREMENTS:
        return []
    runnable = ("sh", "console", "python")
    return [each for each in blocks(page) if each.language in runnable and not each.why_not_run]


class Reader:
    """Types the examples into one machine's terminals."""

    def __init__(self, host):
        self.host = host
        self.serving = []
        self._invite = "INVITE"
        (host.home / ".curlrc").write_text("fail-with-body\nsilent\n")

    def follow(self, page):
        for block in examples(page):
            block = block._replace(text=block.text.replace(SERVICE, BACKEND))
            if block.language == "python":
                self.host.run(sys.executable, "-c", block.text)
            else:
                for line in block.command_lines():
                    self._type(re.sub(r"\bINVITE\b", self._invite, line))

    def stop_all_but(self, count):
        while len(self.serving) > count:
            process = self.serving.pop()
            process.send(signal.SIGTERM)
            assert process.wait() == 0, process.output

    def _type(self, line):
        ready = next((READY[start] for start in READY if line.startswith(start)), None)
        shell = ("bash", "-o", "pipefail", "-c", f"exec {line}" if ready else line)
        process = self.host.start(*shell, **self._variables())
        if ready:
            self.serving.append(process)
            printed = process.wait_for_output(ready)[0]
            if ready == INVITE:
                self._invite = printed
        else:
            assert process.wait() == 0, f"{line}\n{process.output}"
            assert not re.search(NOTHING_FOUND, process.output, re.M), f"{line}\n{process.output}"

    def _variables(self):
        token = self.host.home / ".local/state/parcelmesh/peer-1/token.json"
        return {
            "PATH": f"{Path(sys.executable).parent}:/usr/bin:/usr/sbin:/bin:/sbin",
            "URL": GATEWAY,
            "TOKEN": json.loads(token.read_text())["token"] if token.exists() else "",
        }


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    require(shutil.which("curl") and shutil.which("ogr2ogr"), "curl and gdal-bin")
    with open_lan(tmp_path_factory.mktemp("manual")) as lan:
        reader = Reader(lan.add_host("laptop"))
        reader.follow(FIRST_PAGE)
        yield reader


def test_both_peers_of_getting_started_give_the_same_features(reader):
    first, second = ((reader.host.home / name).read_text() for name in ("first.csv", "second.csv"))
    assert "POLYGON" in first
    assert first == second


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != FIRST_PAGE and examples(page)], ids=lambda p: p.stem
)
def test_the_examples_run(reader, page):
    lasting = len(reader.serving)
    try:
        reader.follow(page)
    finally:
        reader.stop_all_but(lasting)


def test_commands_that_are_not_run_parse(monkeypatch):
    monkeypatch.chdir(ROOT)
    known = commands()
    lines = [
        (page, block, line.replace("/etc/", "examples/"))  # where the settings file is copied from
        for page in PAGES
        for block in blocks(page)
        if block not in examples(page)
        for line in block.command_lines()
        if re.match(r"(\S*/)?parcelmesh ", line)
    ]
    assert lines
    for page, block, line in lines:
        assert block.why_not_run or page.name in MEASUREMENTS, f"{page.name} must mark: {line}"
        _, *rest = takewhile(lambda word: word != "|", shlex.split(line, comments=True))
        words = ("parcelmesh", *rest)
        name = max((each for each in known if words[: len(each)] == each), key=len)
        assert len(name) > 1, f"No such command: {line}"
        program = typer.Context(known[name[:1]])  # settings are looked up among its commands
        known[name].make_context(name[-1], list(words[len(name) :]), program).close()
