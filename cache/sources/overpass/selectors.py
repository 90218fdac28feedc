"""Layers as the user names them. A selector is parsed and written anew, never passed through."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ...errors import RequestError

EXAMPLE = "layer=cafes:node[amenity=cafe][name]"
MAX_LAYERS = 100
MAX_LAYER_CHARACTERS = 2000

_TEXT = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[\w:.-]+)"""
_LAYER = re.compile(r"(\w[\w.-]*)\s*:\s*(node|way|relation|rel|nwr|)\s*(\[.*)")
_FILTER = re.compile(
    rf"\[\s*(?:!\s*({_TEXT})|({_TEXT})\s*(?:(!?[=~])\s*({_TEXT})\s*(,\s*i)?)?)\s*]\s*"
)
_TYPES = {"": "nwr", "rel": "relation"}


class Selector(NamedTuple):
    element_type: str
    """`node`, `way`, `relation`, or `nwr` for all three."""
    filters: str
    """In Overpass QL, with every key and value quoted."""
    keys: tuple[str, ...]

    def admits(self, element_type: str) -> bool:
        return self.element_type in (element_type, "nwr")


def parse_layers(parameters: Sequence[str]) -> dict[str, Selector]:
    if not 0 < len(parameters) <= MAX_LAYERS:
        raise RequestError(
            f"An Overpass address needs 1 to {MAX_LAYERS} layers; end it like "
            f"/api/interpreter?{EXAMPLE}&layer=parks:[leisure=park] and put it in quotes."
        )
    layers: dict[str, Selector] = {}
    for text in parameters:
        is_plain = len(text) <= MAX_LAYER_CHARACTERS and text.isprintable()
        if not (is_plain and (parts := _LAYER.fullmatch(text.strip()))):
            raise _malformed(text, "is not a name, a colon and tag filters")
        name, element_type, filters = parts.groups()
        if name in layers:
            raise _malformed(text, "repeats the name of another")
        layers[name] = _selector(text, _TYPES.get(element_type, element_type), filters)
    return layers


def _selector(layer: str, element_type: str, rest: str) -> Selector:
    written: list[str] = []
    keys: list[str] = []
    narrows = False
    while rest:
        found = _FILTER.match(rest)
        if found is None or (found[5] and "~" not in found[3]):
            raise _malformed(layer, f"has no tag filter at {rest[:40]!r}")
        absent, key, operator, value, ignoring_case = found.groups("")
        keys.append(_unquoted(absent or key))
        test = operator and operator + _quoted(_unquoted(value)) + (ignoring_case and ",i")
        written.append(f"[{absent and '!'}{_quoted(keys[-1])}{test}]")
        narrows = narrows or not (absent or operator.startswith("!"))
        rest = rest[found.end() :]
    if not narrows:
        raise _malformed(layer, "asks for no tag that its features must have")
    return Selector(element_type, "".join(written), tuple(keys))


def _unquoted(text: str) -> str:
    """A backslash before anything else stays, as regular expressions need it to."""
    return re.sub(r"""\\(["'\\])""", r"\1", text[1:-1]) if text[0] in "\"'" else text


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _malformed(layer: str, fault: str) -> RequestError:
    return RequestError(
        f"The layer {layer[:80]!r} {fault}; write it like {EXAMPLE}, with quotes round any text "
        "that has spaces or signs."
    )
