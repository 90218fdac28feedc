"""Messages to frames and back. No I/O.

A frame is a version byte, a kind byte, a big-endian 32-bit length, and that many bytes.
"""

import enum
import struct
from collections import deque

from . import limits
from .interface import MAX_MESSAGE_BYTES

VERSION = 1
_HEADER = struct.Struct("!BBI")


class Kind(enum.IntEnum):
    PING = 0
    CLOSE = 1
    """The sender writes no more on this link, but stays in the overlay."""
    ORDINARY_PART = 2
    ORDINARY_END = 3
    BULK_PART = 4
    BULK_END = 5


class FrameError(Exception):
    """The other side broke the format."""


class VersionError(FrameError):
    """The other side speaks another version of it."""


def frame(kind: Kind, body: bytes = b"") -> bytes:
    return _HEADER.pack(VERSION, kind, len(body)) + body


class _Lane:
    def __init__(self, part: Kind, end: Kind) -> None:
        self.messages: deque[bytes] = deque()
        self.offset = 0  # into the first message
        self.queued_bytes = 0
        self._part, self._end = part, end

    def put(self, message: bytes) -> None:
        if (
            len(self.messages) < limits.MAX_LANE_MESSAGES
            and self.queued_bytes + len(message) <= limits.MAX_LANE_BYTES
        ):
            self.messages.append(message)
            self.queued_bytes += len(message)

    def take_frame(self) -> tuple[bytes, memoryview]:
        """Its header and its body."""
        body = memoryview(self.messages[0])[self.offset : self.offset + limits.MAX_FRAME_BYTES]
        self.offset += len(body)
        if self.offset < len(self.messages[0]):
            return _HEADER.pack(VERSION, self._part, len(body)), body
        self.queued_bytes -= len(self.messages.popleft())
        self.offset = 0
        return _HEADER.pack(VERSION, self._end, len(body)), body


class Outbox:
    """What waits to be sent to one peer. True unless empty."""

    def __init__(self) -> None:
        self._lanes = (
            _Lane(Kind.ORDINARY_PART, Kind.ORDINARY_END),
            _Lane(Kind.BULK_PART, Kind.BULK_END),
        )

    def __bool__(self) -> bool:
        return any(lane.messages for lane in self._lanes)

    @property
    def queued_bytes(self) -> int:
        return sum(lane.queued_bytes for lane in self._lanes)

    def put(self, message: bytes, *, bulk: bool) -> None:
        """A full lane drops the message."""
        self._lanes[bulk].put(message)

    def take(self) -> bytes:
        """Frames for one write: small messages share it, and ordinary ones come first."""
        parts: list[bytes | memoryview] = []
        room = limits.FRAMES_PER_WRITE * limits.MAX_FRAME_BYTES
        for lane in self._lanes:
            while lane.messages and room > 0:
                parts += lane.take_frame()
                room -= _HEADER.size + len(parts[-1])
        return b"".join(parts)

    def rewind(self) -> None:
        """Start half-sent messages again, for another link."""
        for lane in self._lanes:
            lane.offset = 0


class Decoder:
    """The receiving half of one link."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._ordinary = bytearray()
        self._bulk = bytearray()

    def feed(self, data: bytes | bytearray) -> None:
        self._buffer += data

    def next(self) -> bytes | Kind | None:
        """A whole message, `PING` or `CLOSE`; `None` until more is fed."""
        while len(self._buffer) >= _HEADER.size:
            version, kind, length = _HEADER.unpack_from(self._buffer)
            if version != VERSION:
                raise VersionError(f"version {version}")
            if kind > Kind.BULK_END or length > limits.MAX_FRAME_BYTES:
                raise FrameError(f"a frame of kind {kind} and {length} bytes")
            end = _HEADER.size + length
            if len(self._buffer) < end:
                break
            if kind in (Kind.PING, Kind.CLOSE):
                del self._buffer[:end]
                return Kind(kind)
            partial = self._bulk if kind in (Kind.BULK_PART, Kind.BULK_END) else self._ordinary
            if len(partial) + length > MAX_MESSAGE_BYTES:
                raise FrameError("a message that is too large")
            partial += memoryview(self._buffer)[_HEADER.size : end]
            del self._buffer[:end]
            if kind in (Kind.ORDINARY_END, Kind.BULK_END):
                message = bytes(partial)
                partial.clear()
                return message
        return None
