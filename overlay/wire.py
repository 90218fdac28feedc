"""Messages as bytes: one byte of protocol version, then a MessagePack map that holds a tag.

New tags and new fields with defaults may be added within a version, since older peers skip them.
"""

from collections import Counter
from typing import Literal

import msgspec

PROTOCOL_VERSION = 1
_PREFIX = bytes([PROTOCOL_VERSION])
_TAG_FIELD = "$"

DropReason = Literal["other version", "unknown tag", "malformed"]


class Message(msgspec.Struct, tag_field=_TAG_FIELD, omit_defaults=True):
    """Declare one as `class Foo(Message, tag="foo")`. A tag keeps its meaning for good."""

    def is_sound(self) -> bool:
        """What types cannot say. A message that fails is dropped before any handler sees it."""
        return True


class _Tagged(msgspec.Struct):
    tag: str = msgspec.field(name=_TAG_FIELD)


def encode(message: Message) -> bytes:
    return _PREFIX + msgspec.msgpack.encode(message)


class Decoder:
    """Reads the kinds of message it was told of, and counts what it drops."""

    def __init__(self) -> None:
        self.dropped = Counter[DropReason]()
        self._kinds: dict[str, type[Message]] = {}
        self._read_tag = msgspec.msgpack.Decoder(_Tagged).decode

    def accept(self, kind: type[Message]) -> None:
        tag = str(kind.__struct_config__.tag)
        if self._kinds.setdefault(tag, kind) is not kind:
            raise ValueError(f"{kind.__name__} and {self._kinds[tag].__name__} share tag {tag!r}")

    def decode(self, payload: bytes) -> Message | None:
        if not payload.startswith(_PREFIX):
            self.dropped["other version" if payload else "malformed"] += 1
            return None
        body = memoryview(payload)[len(_PREFIX) :]
        try:
            kind = self._kinds.get(self._read_tag(body).tag)
            if kind is None:
                self.dropped["unknown tag"] += 1
            elif (message := msgspec.msgpack.decode(body, type=kind)).is_sound():
                return message
            else:
                self.dropped["malformed"] += 1
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            self.dropped["malformed"] += 1
        return None
