"""Splitting a filter into clauses, each a region and a term, that together hold all it matches.

A clause may hold more than the filter does, since the filter itself is applied to whatever is read.
So whatever cannot be described, or would expand too far, is simply widened.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import shapely

from ..filters.expressions import Call, Expression, Literal, OwnGeometry, Shape
from ..geometry.boxes import WORLD, Box, Region, bounding
from ..schema import Schema
from .constraints import constraint_of
from .descriptions import MAX_CUTS, Term, both, simplified, term_of
from .values import ANYTHING, Values

MAX_CLAUSES = 32
MAX_EFFORT = 6_000  # pairs of clauses compared for one filter
MAX_BOXES = 8  # in one region


class Clause(NamedTuple):
    region: Region | None
    """Every feature of the clause touches it."""
    term: Term


ANY = Clause(None, ())


def clauses_within(region: Region | None, expression: Expression, schema: Schema) -> list[Clause]:
    """Clauses for the features that touch the region and of which the expression is true."""
    splitter = _Splitter(schema)
    return splitter.conjunction([Clause(region, ())], splitter.split(expression, True))


class _Splitter:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._effort = 0

    def split(self, expression: Expression, truth: bool) -> list[Clause]:
        """Clauses for the features of which the expression is `truth`; null is neither."""
        match expression:
            case Call("not", (inner,)):
                return self.split(inner, not truth)
            case Call("and" | "or" as operator, parts):
                alternatives = [self.split(part, truth) for part in parts]
                if (operator == "and") == truth:
                    return reduce(self.conjunction, sorted(alternatives, key=len))
                return self._bounded([clause for clauses in alternatives for clause in clauses])
            case _:
                return _clauses_of_test(expression, self._schema, truth)

    def conjunction(self, first: list[Clause], second: list[Clause]) -> list[Clause]:
        if len(first) * len(second) > MAX_CLAUSES:
            first, second = sorted((first, second), key=len)
            first = [hull(first)]
        # A large feature can touch two regions and miss their overlap, so the smaller one stands.
        return self._bounded(
            [
                Clause(min(one.region, other.region, key=_area), _trimmed(term))
                for one in first
                for other in second
                if (term := both(one.term, other.term)) is not None
            ]
        )

    def _bounded(self, clauses: list[Clause]) -> list[Clause]:
        if len(clauses) <= 1:
            return clauses
        self._effort += len(clauses) ** 2
        if self._effort > MAX_EFFORT:
            return [hull(clauses)]
        groups = by_region(clauses)
        fewer = [Clause(region, term) for region, terms in groups.items() for term in terms]
        return fewer if len(fewer) <= MAX_CLAUSES else [hull(fewer)]


def _clauses_of_test(expression: Expression, schema: Schema, truth: bool) -> list[Clause]:
    match expression:
        case Literal(value):
            return [ANY] if value is truth else []
        case Call(operator, (OwnGeometry(), Shape(shape)) | (Shape(shape), OwnGeometry())):
            implies_touch = (operator == "s_disjoint") != truth
            return [Clause(_region_around(shape), ()) if implies_touch else ANY]
        case Call():
            constraint = constraint_of(expression, schema, truth)
            if constraint is None:
                return [ANY]
            attribute, values = constraint
            return [Clause(None, term_of({attribute: values}))] if values else []
        case _:
            return [ANY]


def hull(clauses: Sequence[Clause]) -> Clause:
    """One small clause that holds them all."""
    regions = [clause.region for clause in clauses if clause.region is not None]
    boxes = list(dict.fromkeys(box for region in regions for box in region))
    terms = [dict(clause.term) for clause in clauses]
    shared = {
        attribute: reduce(_either, (term[attribute] for term in terms))
        for attribute in terms[0]
        if all(attribute in term for term in terms)
    }
    return Clause(_few(boxes) if len(regions) == len(clauses) else None, term_of(shared))


def by_region(clauses: Sequence[Clause]) -> dict[Region | None, tuple[Term, ...]]:
    terms: dict[Region | None, list[Term]] = {}
    for region, term in clauses:
        terms.setdefault(region, []).append(term)
    return {region: simplified(terms[region]) for region in terms}


def _trimmed(term: Term) -> Term:
    return tuple(pair for pair in term if len(pair[1].cuts) <= MAX_CUTS)


def _either(first: Values, second: Values) -> Values:
    union = first | second
    return union if len(union.cuts) <= MAX_CUTS else ANYTHING


def _region_around(shape: shapely.Geometry) -> Region | None:
    parts = shapely.get_parts(shape)
    boxes = [Box(*row) for row in shapely.bounds(parts).tolist() if not math.isnan(row[0])]  # pyright: ignore[reportUnknownMemberType]
    # Past the world's edge it could match features that are in no cell.
    return _few(boxes) if all(box.within(WORLD) == box for box in boxes) else None


def _few(boxes: Sequence[Box]) -> Region:
    return tuple(boxes) if len(boxes) <= MAX_BOXES else (bounding(boxes),)


def _area(region: Region | None) -> float:
    return math.inf if region is None else sum(box.area for box in region)
