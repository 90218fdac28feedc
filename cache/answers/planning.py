"""From a query to what must be read for it, and the exact test of what was read."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import trio

from ..errors import RequestError
from ..features import Features, Mask
from ..filters.evaluation import matches
from ..filters.expressions import Expression, all_of, property_names
from ..filters.parameters import datetime_filter, equality_filter
from ..filters.parsing import parse_filter
from ..filters.selecting import filter_for
from ..geometry.boxes import WORLD, Region
from ..geometry.ranking import OUTSIDE, positions_in
from ..layers import layer_named
from ..query import MAX_NEAREST, Query
from ..reuse.clauses import Clause, by_region, clauses_within, hull
from ..reuse.descriptions import EVERYTHING, Columns, Description, is_small, simplified
from ..reuse.hierarchy import types_filter, with_supertypes
from ..schema import Schema
from ..source import Source

MAX_STRANDS = 8
MAX_FILTER_CHARACTERS_ON_THE_LOOP = 2_000


class Strand(NamedTuple):
    """The clauses of a query that share a region."""

    region: Region | None
    description: Description

    def holds(self, features: Features) -> Mask:
        selection = filter_for(self.description, slack=0.0)
        return _matching(selection, features) & _touching(self.region, features)


@dataclass(frozen=True, slots=True)
class Plan:
    strands: tuple[Strand, ...]
    bbox: Region | None
    condition: Expression | None = None
    shown: tuple[str, ...] | None = None
    """The columns to give, in order."""

    def accepts(self, number: int, features: Features) -> Mask:
        """Which of the features that touch a strand's region are to be given with that strand."""
        strand = self.strands[number]
        accepted = _matching(self.condition, features)
        if strand.region != self.bbox:
            accepted &= _touching(self.bbox, features)
        if len(self.strands) > 1:
            accepted &= strand.holds(features)
            for earlier in self.strands[:number]:
                accepted &= ~earlier.holds(features)
        return accepted


async def plan_query(source: Source, query: Query) -> Plan:
    layer_named(await source.layers(), query.layer)
    _check_nearness(query)
    texts = (query.filter, query.datetime, query.properties)
    if all(text is None for text in texts) and not (query.equals or query.types):
        return Plan((Strand(query.region, EVERYTHING),), query.region)

    schema = await source.schema(query.layer)
    if len(query.filter or "") > MAX_FILTER_CHARACTERS_ON_THE_LOOP:
        return await trio.to_thread.run_sync(_plan, query, schema)
    return _plan(query, schema)


def _plan(query: Query, schema: Schema) -> Plan:
    condition = _condition_of(query, schema)
    shown = _shown_columns(query, schema)
    clauses = clauses_within(query.region, condition or all_of(), schema)
    clauses = [Clause(region, with_supertypes(term, schema)) for region, term in clauses]
    columns = _needed_columns(shown, condition, clauses, schema)
    # Nearness has one order for the whole answer, so it cannot go strand by strand.
    strands = _strands_of(clauses, columns, MAX_STRANDS if query.near is None else 1)
    return Plan(strands, query.region, condition, shown)


def _condition_of(query: Query, schema: Schema) -> Expression | None:
    parts = [equality_filter(name, text, schema) for name, text in query.equals]
    if query.filter is not None:
        parts.append(parse_filter(query.filter, query.filter_language, schema))
    if query.datetime is not None:
        parts.append(datetime_filter(query.datetime, schema))
    if query.types:
        parts.append(types_filter(query.types, schema))
    return all_of(*parts) if parts else None


def _shown_columns(query: Query, schema: Schema) -> tuple[str, ...] | None:
    if query.properties is None:
        return None
    names = [name for name in dict.fromkeys(query.properties) if not schema.is_geometry(name)]
    for name in names:
        schema.kind_of(name)
    return tuple(names)


def _needed_columns(
    shown: tuple[str, ...] | None,
    condition: Expression | None,
    clauses: list[Clause],
    schema: Schema,
) -> Columns:
    if shown is None or not schema.projects:
        return None
    needed = {*shown, *(attribute.name for _, term in clauses for attribute, _ in term)}
    needed |= set() if condition is None else property_names(condition)
    return None if needed >= schema.properties.keys() else tuple(sorted(needed))


def _strands_of(clauses: list[Clause], columns: Columns, most: int) -> tuple[Strand, ...]:
    groups = by_region(clauses)
    if len(groups) > most:
        groups = {hull(clauses).region: simplified(term for _, term in clauses)}
    strands: list[Strand] = []
    for region, terms in groups.items():
        if not is_small(terms):
            terms = (hull([Clause(region, term) for term in terms]).term,)
        strands.append(Strand(region, Description(terms, columns)))
    return tuple(strands)


def _check_nearness(query: Query) -> None:
    if (query.near is None) != (query.k is None and query.radius is None):
        raise RequestError("Nearness needs near=LON,LAT together with k, radius or both.")
    if query.near is None:
        return
    longitude, latitude = query.near
    if not (WORLD.west <= longitude <= WORLD.east and WORLD.south <= latitude <= WORLD.north):
        raise RequestError("The point to be near is not on Earth; give it as LON,LAT in degrees.")
    if query.k is not None and not 1 <= query.k <= MAX_NEAREST:
        raise RequestError(f"k must be from 1 to {MAX_NEAREST:,}; for more, give a radius alone.")
    if query.radius is not None and not 0 <= query.radius < math.inf:
        raise RequestError("The radius is not a distance; give it in metres, from 0 up.")


def _matching(condition: Expression | None, features: Features) -> Mask:
    return np.ones(len(features), dtype=bool) if condition is None else matches(condition, features)


def _touching(region: Region | None, features: Features) -> Mask:
    if region is None:
        return np.ones(len(features), dtype=bool)
    return positions_in(features, region) != OUTSIDE
