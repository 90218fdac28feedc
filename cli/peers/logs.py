"""The log of a command that serves: one line a record, on standard error."""

import json
import logging
import re
from collections.abc import Generator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Annotated, Literal

import typer

from ...cache.errors import ParcelmeshError
from ..terminal import printable

_PANEL = "Log, on standard error"
_FIELDS = ("event", "peer")  # that a record may be given as `extra`
# No message is meant to hold these, but a library's exception could.
_SECRETS = re.compile(
    r"(?<=://)[^\s/]{1,2048}(?=@)"  # a user and password
    r"|(?<=[?&#])[\w.%$-]{1,64}=[^\s&'\"]+"  # a URL's parameters
    r"|(?<=Bearer )[\w.~+/=-]{8,}"
    r"|(?<![\w-])(?:[0-9A-Z]{4}-){7}[0-9A-Z]{4}(?![\w-])"  # an invite
)

logger = logging.getLogger(__name__)


def log_flags(
    context: typer.Context,
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"],
        typer.Option(help="With info: who comes and goes, and outages.", rich_help_panel=_PANEL),
    ] = "warning",
    log_format: Annotated[
        Literal["text", "json"],
        typer.Option(help="With json: one object a line.", rich_help_panel=_PANEL),
    ] = "text",
) -> None:
    context.find_root().with_resource(logging_at(log_level, as_json=log_format == "json"))


@contextmanager
def logging_at(level: str, *, as_json: bool) -> Generator[None]:
    """Libraries stay at warnings whatever the level: below that they tell of every request."""
    root, own, handler = logging.root, logging.getLogger("parcelmesh"), logging.StreamHandler()
    handler.setFormatter(_JsonLines() if as_json else _TextLines())
    handler.setLevel(level.upper())
    earlier_level = own.level
    own.setLevel(level.upper())
    root.addHandler(handler)
    logging.captureWarnings(True)
    try:
        yield
    except Exception as error:
        if not as_json:
            raise
        # Whatever collects JSON lines must learn why they ended.
        is_bug = not isinstance(error, ParcelmeshError)
        logger.error("%s", error, exc_info=is_bug, extra={"event": "failed"})
        raise SystemExit(1) from error
    finally:
        logging.captureWarnings(False)
        root.removeHandler(handler)
        own.setLevel(earlier_level)


class _TextLines(logging.Formatter):
    """Only a record begins at the margin, so no text within one can pass for another."""

    def format(self, record: logging.LogRecord) -> str:
        lines = [f"{_time_of(record)} {record.levelname} {_hidden(record.getMessage())}"]
        if record.exc_info:
            trace = _hidden(self.formatException(record.exc_info))
            lines += [f"  | {line}" for line in trace.split("\n")]
        return "\n".join(map(printable, lines))


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        members = {
            "time": _time_of(record),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": _hidden(record.getMessage()),
            **{name: value for name in _FIELDS if (value := getattr(record, name, None))},
        }
        if record.exc_info:
            members["exception"] = _hidden(self.formatException(record.exc_info))
        return json.dumps(members, default=str)


def _time_of(record: logging.LogRecord) -> str:
    moment = datetime.fromtimestamp(record.created, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _hidden(text: str) -> str:
    return _SECRETS.sub("...", text)
