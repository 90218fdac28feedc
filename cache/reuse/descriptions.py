"""What a parcel is complete for, and what a query needs: which features, and which columns.

A description is a union of terms, and a term is a box in the space of property values. So the
difference of two descriptions is a description too: the amending query.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

import msgspec

from ..schema import Kind
from .values import ANYTHING, Values

MAX_TERMS = 16
REMEMBERED_RESULTS = 512
MAX_CUTS = 128  # for one property in one term


class Attribute(NamedTuple):
    name: str
    kind: Kind
    pattern: str = ""
    """If given, the attribute is whether the property is `LIKE` this; it is only ever true."""


Term = tuple[tuple[Attribute, Values], ...]
"""The features whose attributes all lie in their sets. Sorted; no set is empty or `ANYTHING`."""

Columns = tuple[str, ...] | None
"""Sorted property names, or `None` for all."""


class Description(msgspec.Struct, frozen=True, array_like=True):
    terms: tuple[Term, ...] = ((),)
    columns: Columns = None

    def __bool__(self) -> bool:
        return bool(self.terms)

    @property
    def selects_all(self) -> bool:
        return self.terms == ((),)

    def has_columns(self, columns: Columns) -> bool:
        return self.columns is None or (columns is not None and set(columns) <= set(self.columns))

    def covers(self, other: "Description") -> bool:
        return not other.minus(self)

    def minus(self, held: "Description") -> "Description":
        """What is still needed, given `held`, or more where that would be unwieldy."""
        if not held.has_columns(self.columns):
            return self
        if held.selects_all:
            return Description((), self.columns)
        return Description(_difference(self.terms, held.terms), self.columns)

    def merged(self, other: "Description") -> "Description | None":
        """What two parcels of one cell are complete for together, if one description can say it."""
        if self.columns == other.columns:
            terms = _sum(self.terms, other.terms)
            return Description(terms, self.columns) if is_small(terms) else None
        if self.terms == other.terms and self.columns is not None and other.columns is not None:
            return Description(self.terms, tuple(sorted({*self.columns, *other.columns})))
        return None


EVERYTHING = Description()


def term_of(sets: Mapping[Attribute, Values]) -> Term:
    return tuple((name, sets[name]) for name in sorted(sets) if sets[name] != ANYTHING)


def both(first: Term, second: Term) -> Term | None:
    """The intersection, or `None` if it is empty."""
    sets = dict(first)
    for attribute, values in second:
        sets[attribute] = sets.get(attribute, ANYTHING) & values
    return term_of(sets) if all(sets.values()) else None


def is_small(terms: tuple[Term, ...]) -> bool:
    cuts = (len(values.cuts) for term in terms for _, values in term)
    return len(terms) <= MAX_TERMS and max(cuts, default=0) <= MAX_CUTS


def simplified(terms: Iterable[Term]) -> tuple[Term, ...]:
    """The same features in fewer terms, wherever two terms make one."""
    done: list[Term] = []
    for term in terms:
        at = 0
        while at < len(done):
            union = _union(done[at], term)
            if union is None:
                at += 1
            else:
                del done[at]
                term, at = union, 0
        done.append(term)
    return tuple(done)


# Every cell of a query poses the same few problems, and each may take milliseconds.
@lru_cache(REMEMBERED_RESULTS)
def _difference(terms: tuple[Term, ...], held: tuple[Term, ...]) -> tuple[Term, ...]:
    for gone in held:
        rest = tuple(piece for term in terms for piece in _subtract(term, gone))
        if rest != terms and len(rest) <= MAX_TERMS + MAX_TERMS // 2:
            rest = simplified(rest)
        if is_small(rest):
            terms = rest
    return terms


@lru_cache(REMEMBERED_RESULTS)
def _sum(first: tuple[Term, ...], second: tuple[Term, ...]) -> tuple[Term, ...]:
    return simplified(first + second)


def _union(first: Term, second: Term) -> Term | None:
    one, two = dict(first), dict(second)
    pairs = {name: (one.get(name, ANYTHING), two.get(name, ANYTHING)) for name in one | two}
    differing = [pair for pair in pairs.values() if pair[0] != pair[1]]
    if len(differing) <= 1:
        return term_of({name: mine | theirs for name, (mine, theirs) in pairs.items()})
    if not any(mine - theirs for mine, theirs in differing):
        return second
    if not any(theirs - mine for mine, theirs in differing):
        return first
    return None


def _subtract(term: Term, gone: Term) -> list[Term]:
    """Disjoint terms for what lies in `term` and not in `gone`."""
    sets = dict(term)
    # Back-ends differ over LIKE. That is harmless when they match more, but not under a NOT.
    foreign_pattern = any(attribute.pattern and attribute not in sets for attribute, _ in gone)
    if foreign_pattern or both(term, gone) is None:
        return [term]
    pieces: list[Term] = []
    for attribute, values in gone:
        own = sets.get(attribute, ANYTHING)
        if outside := own - values:
            pieces.append(term_of(sets | {attribute: outside}))
        sets[attribute] = own & values
    return pieces
