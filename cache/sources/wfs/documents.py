"""Reading a stranger's XML, by local names: versions differ in little but namespaces."""

from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ..remote.paging import HeavyError

MAX_TAGS = 4_000_000
"""In one document, whose tree takes some hundred bytes for each."""
CHUNK_BYTES = 2**16
"""The parser holds the interpreter's lock for one chunk at a time."""


class BrokenDocumentError(ValueError):
    """Part of a document, or a web page: what a server sends when it gives up."""


def parse_xml(body: bytes) -> Element:
    """Raises `ValueError` for anything but one whole document without a DTD. Blocks."""
    if body.count(b"<") > MAX_TAGS:
        raise HeavyError(
            f"The WFS sent a document of over {MAX_TAGS:,} tags; ask for a smaller box."
        )
    builder = TreeBuilder()
    parser = expat.ParserCreate(namespace_separator="}")
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = _refuse_doctype
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    body = body.lstrip()
    try:
        for start in range(0, len(body), CHUNK_BYTES):
            parser.Parse(body[start : start + CHUNK_BYTES], False)
        parser.Parse(b"", True)
    except (expat.ExpatError, LookupError) as error:
        raise BrokenDocumentError(f"broken XML: {error}") from error
    return builder.close()


def _refuse_doctype(*_: object) -> None:
    # Only a DTD can define entities or name a file to fetch.
    raise BrokenDocumentError("a web page, or XML with a DTD")


def name_of(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def unprefixed(name: str) -> str:
    return name.rpartition(":")[2]


def children(element: Element, *names: str) -> list[Element]:
    return [child for child in element if name_of(child) in names]


def descendants(element: Element, *names: str) -> list[Element]:
    """The element itself counts as one."""
    return [each for each in element.iter() if name_of(each) in names]


def text_in(element: Element, *names: str) -> str:
    """The text of the first such child, or ``""``."""
    return next(((child.text or "").strip() for child in children(element, *names)), "")


def attribute(element: Element, name: str) -> str | None:
    """In any namespace."""
    pairs = element.attrib.items()
    return next((value for key, value in pairs if key.rpartition("}")[2] == name), None)
