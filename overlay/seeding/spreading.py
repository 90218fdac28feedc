"""A change to the board goes to every living peer at once; heartbeats find who missed it."""

import time
from collections.abc import Callable, Iterable, Sequence

import trio

from ...cache.geometry import cells
from ..identity import PeerId
from ..node import Node
from ..wire import Message
from .holders import Posts, assign
from .pins import Board, Pin, Report, Versions

REPORTS_SECONDS = 5.0  # for a peer that has just joined to tell its budget
MAX_NUMBER = 2**56  # of a version or a size, so that the next one and a sum still fit


class PinNews(Message, tag="pin-news"):
    pins: list[Pin]
    reports: list[Report]

    def is_sound(self) -> bool:
        numbers = [n for each in self.reports for n in (each.version, each.budget_bytes)]
        for pin in self.pins:
            numbers += pin.version, pin.copies
            numbers += (n for each in pin.blocks for n in (each.features, each.size_bytes))
        return all(0 <= number <= MAX_NUMBER for number in numbers)


class PinsSeen(Message, tag="pins-seen"):
    versions: Versions


class Bulletin:
    def __init__(self, node: Node, budget_bytes: int) -> None:
        self.board = Board()
        self._node = node
        self._report = Report(node.id, 0, budget_bytes, frozenset())
        self._watchers: list[Callable[[], None]] = []
        self._changed = trio.lowlevel.ParkingLot()
        self._assigned: tuple[list[Pin], dict[PeerId, int], Posts] = [], {}, {}
        node.on(PinNews, self._on_news)
        node.on(PinsSeen, self._on_seen)
        node.on_chart(lambda before, after: self._learn((), ()))
        node.ride_heartbeats("pins", lambda _: self.board.digest, self._on_digest)

    @property
    def living(self) -> list[PeerId]:
        return [member.id for member in self._node.members() if member.state != "dead"]

    @property
    def budgets(self) -> dict[PeerId, int]:
        known = {peer: report.budget_bytes for peer, report in self.board.reports.items()}
        return known | {self._node.id: self._report.budget_bytes}

    @property
    def posts(self) -> Posts:
        pins, budgets = self.board.pins, self.budgets
        if (pins, budgets) != self._assigned[:2]:
            self._assigned = pins, budgets, assign(pins, budgets)
        return self._assigned[2]

    def watch(self, watcher: Callable[[], None]) -> None:
        """Call `watcher` whenever the board has changed."""
        self._watchers.append(watcher)

    def restore(self, pins: Iterable[Pin]) -> None:
        self._learn(pins, ())

    def next_version(self) -> int:
        """From the wall clock, so that a peer that has lost its board does not use one twice."""
        return max(time.time_ns() // 1000, 1 + max(self.board.versions.values(), default=0))

    def publish(self, pin: Pin) -> None:
        self._announce(PinNews([pin], []))

    def report(self, kept: frozenset[int]) -> None:
        """Also outbids a report of this peer's earlier run."""
        me, last = self._node.id, self._report
        if kept != last.kept or self.board.reports.get(me) != last:
            self._report = Report(me, self.next_version(), last.budget_bytes, kept)
            self._announce(PinNews([], [self._report]))

    async def until(self, condition: Callable[[], bool], seconds: float) -> bool:
        with trio.move_on_after(seconds):
            while not condition():
                await self._changed.park()
        return condition()

    async def until_budgets_are_known(self) -> None:
        await self.until(lambda: {*self.living} <= {*self.budgets}, REPORTS_SECONDS)

    def _announce(self, news: PinNews) -> None:
        self._learn(news.pins, news.reports)
        for peer in self.living:
            if peer != self._node.id:
                self._node.send(peer, news)

    def _learn(self, pins: Iterable[Pin], reports: Sequence[Report]) -> None:
        living = {self._node.id, *self.living}
        if self.board.learn_pins(pins) | self.board.learn_reports(reports, living):
            for watcher in self._watchers:
                watcher()
        self._changed.unpark_all()

    def _on_news(self, sender: PeerId, news: PinNews) -> None:
        self._learn(filter(_is_sound, news.pins), news.reports)

    def _on_digest(self, sender: PeerId, digest: bytes) -> None:
        if digest != self.board.digest:
            self._node.send(sender, PinsSeen(self.board.versions))

    def _on_seen(self, sender: PeerId, seen: PinsSeen) -> None:
        pins, reports = self.board.newer_than(seen.versions)
        if pins or reports:
            self._node.send(sender, PinNews(pins, reports))


def _is_sound(pin: Pin) -> bool:
    """A pin is saved, so one bad number would outlast every restart."""
    return all(map(cells.is_cell, pin.ground)) and all(
        each.cells and all(map(cells.is_cell, each.cells)) for each in pin.blocks
    )
