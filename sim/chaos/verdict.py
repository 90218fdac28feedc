"""What happened in a run, and what was wrong with it."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from .plan import Kind, Plan


class Event(NamedTuple):
    at: float
    """Virtual seconds since the first peer started."""
    text: str


@dataclass(slots=True)
class Verdict:
    plan: Plan
    story: list[Event] = field(default_factory=list[Event])
    violations: list[Event] = field(default_factory=list[Event])
    faults: Counter[Kind] = field(default_factory=Counter[Kind])
    """Those that struck. One that finds no victim does not count."""
    counts: Counter[str] = field(default_factory=Counter[str])
    slowest_page_seconds: float = 0.0
    healing_seconds: float = 0.0

    def struck(self, kind: Kind, detail: str) -> None:
        self.faults[kind] += 1
        self.story.append(Event(trio.current_time(), f"{kind}: {detail}"))

    def violated(self, text: str) -> None:
        self.violations.append(Event(trio.current_time(), text))


class LoggedErrors(logging.Handler):
    """A peer survives a bug in a handler by logging it, which must not pass for health."""

    def __init__(self, verdict: Verdict) -> None:
        super().__init__(logging.ERROR)
        self._verdict = verdict

    def emit(self, record: logging.LogRecord) -> None:
        self._verdict.violated(f"A peer logged an error: {self.format(record)}")
