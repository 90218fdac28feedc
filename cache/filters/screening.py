"""Ruling features out by their bytes, which costs a fraction of decoding them.

JSON without a backslash holds every string just as it reads. So where a filter needs a property to
equal some text, a feature that has neither that text in quotes nor a backslash cannot match.
"""

from bisect import bisect_right
from itertools import accumulate

import numpy as np

from ..features import Indices, Mask, Objects
from .expressions import Call, Expression, Literal, Property

MAX_SOUGHT_TEXTS = 3  # seeking more takes as long as decoding
SAMPLED_FEATURES = 4

Texts = frozenset[str]

_REPLACEMENT = "\ufffd"  # bytes that are no UTF-8 read as this


def candidates(expression: Expression, encoded: Objects) -> Indices:
    """The features of which the filter may be true."""
    texts = sought_texts(expression)
    if texts is None or _all_mention(texts, encoded[:SAMPLED_FEATURES]):
        return np.arange(len(encoded))
    return mentioning(texts, encoded).nonzero()[0]


def _all_mention(texts: Texts, sample: Objects) -> bool:
    """If so, the store or the back-end has probably screened them already."""
    sought = [_quoted(text) for text in texts]
    return all(any(each in feature for each in sought) for feature in sample)


def sought_texts(expression: Expression) -> Texts | None:
    """A few texts of which every match mentions one; `None` if there are no such."""
    texts = _needed_texts(expression)
    return None if texts is None or len(texts) > MAX_SOUGHT_TEXTS else frozenset(texts)


def mentioning(texts: Texts, encoded: Objects) -> Mask:
    """Which features may have one of the texts as a value."""
    features: list[bytes] = encoded.tolist()
    # One long search takes half as long as a short one in each feature.
    joined, ends = b"".join(features), list(accumulate(map(len, features)))
    found = np.zeros(len(features), dtype=bool)
    for sought in (b"\\", *map(_quoted, texts)):
        place = joined.find(sought)
        while place >= 0:
            index = bisect_right(ends, place)
            found[index] = True
            place = joined.find(sought, ends[index])
    return found


def _quoted(text: str) -> bytes:
    return f'"{text}"'.encode(errors="replace")


def _needed_texts(expression: Expression) -> set[str] | None:
    """Every match has one of them as a value; `None` if there is no such set."""
    match expression:
        case Call("=", (Literal() as value, Property() as column)):
            return _needed_texts(Call("=", (column, value)))
        case Call("=" | "in", (Property(kind="string" | "any"), *options)):
            values = [each.value if isinstance(each, Literal) else None for each in options]
            texts = [each for each in values if isinstance(each, str) and _REPLACEMENT not in each]
            return set(texts) if len(texts) == len(options) else None
        case Call("and", parts):
            needs = (texts for texts in map(_needed_texts, parts) if texts is not None)
            return min(needs, key=len, default=None)
        case Call("or", parts):
            needs = [texts for texts in map(_needed_texts, parts) if texts is not None]
            return set[str]().union(*needs) if len(needs) == len(parts) else None
        case _:
            return None
