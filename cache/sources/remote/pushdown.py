"""Letting a server select features and columns, for as long as its replies bear that out."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import msgspec
import numpy as np
import trio

from ...crowds import Crowded
from ...features import Features
from ...filters.evaluation import matches
from ...filters.expressions import Call, Literal, Property, any_of
from ...filters.selecting import FLOAT_SLACK
from ...geojson import features_from, ids_of
from ...geometry.boxes import Box
from ...reuse.descriptions import EVERYTHING, Attribute, Description
from ...reuse.values import Values
from ...schema import Schema
from ..kinds import Survey
from ..service import Fetched
from .completeness import CheckedLayer
from .fetching import UnprovenError
from .paging import Page, Pager, Selection
from .selections import (
    Form,
    allowing_non_numbers,
    excludes_text,
    filter_to_send,
    forms_of,
    is_safe,
    widened,
)
from .web import RefusedError

PROBE_FEATURES = 10


@dataclass(frozen=True, slots=True)
class _Doubts:
    """What a server has refused or got wrong."""

    filters: bool = False
    forms: frozenset[Form] = frozenset()
    columns: bool = False
    geometry: bool = False
    """It drops the geometry unless that is named among the columns."""

    def __or__(self, other: "_Doubts") -> "_Doubts":
        return _Doubts(
            self.filters or other.filters,
            self.forms | other.forms,
            self.columns or other.columns,
            self.geometry or other.geometry,
        )


class _Disobeyed(Exception):
    def __init__(self, doubts: _Doubts, *, lasting: bool = True) -> None:
        super().__init__()
        self.doubts = doubts
        self.lasting = lasting


class Pushdown:
    """One layer of a server that claims what `schema` says. `sample` is of whole features."""

    def __init__(self, layer: CheckedLayer, pager: Pager, schema: Schema, sample: Survey) -> None:
        self._layer = layer
        self._pager = pager
        self._doubts = _Doubts()
        self._compares_exactly: dict[str, bool] = {}
        self.revise(schema, sample)

    def revise(self, schema: Schema, sample: Survey) -> None:
        self._schema = schema
        self._examples = {name: sample.example_of(name) for name in schema.filterable}

    @property
    def schema(self) -> Schema:
        """Without the claims that have proved false."""
        claimed, doubts = self._schema, self._doubts
        return msgspec.structs.replace(
            claimed,
            filterable=() if doubts.filters else claimed.filterable,
            matches_patterns=claimed.matches_patterns
            and not (doubts.filters or "pattern" in doubts.forms),
            projects=claimed.projects and not doubts.columns and self._layer.keeps_ids,
        )

    async def fetch(self, box: Box | None, most: int | None, wanted: Description) -> Fetched:
        await self._probe_exclusions(wanted)
        suspected = passing = _Doubts()
        suspects = _suspects_in(self._possible(wanted, self._doubts))
        while True:
            doubts = self._doubts | suspected | passing
            description = self._possible(wanted, doubts)
            try:
                features = await self._fetch(box, most, description, doubts)
            except _Disobeyed as error:
                passing |= error.doubts
                if error.lasting:
                    self._doubts |= error.doubts
            except (RefusedError, UnprovenError):
                following = next(suspects, None)
                if following is None or description == EVERYTHING:
                    raise
                suspected = following
            except Crowded:
                self._doubts |= suspected
                raise
            else:
                # Only now is it plain that the selection was at fault, not the server's health.
                self._doubts |= suspected
                return Fetched(features, description)

    def _possible(self, wanted: Description, doubts: _Doubts) -> Description:
        """A description that covers `wanted`, and that the server can be asked for."""
        description = widened(wanted, partial(self._takes, doubts))
        if not self._pager.can_send(Selection(filter_to_send(description))):
            description = EVERYTHING
        if wanted.columns is None or doubts.columns or not self.schema.projects:
            return Description(description.terms)
        # The tested columns show whether the filter was obeyed.
        tested = {attribute.name for term in description.terms for attribute, _ in term}
        # Servers differ over an empty list, so one column is asked for instead.
        names = {*wanted.columns, *tested} or set(list(self._schema.properties)[:1])
        projected = Description(description.terms, tuple(sorted(names)))
        is_part = names < self._schema.properties.keys()
        if is_part and self._pager.can_send(self._selection_of(projected, doubts)):
            return projected
        return Description(description.terms)

    def _takes(self, doubts: _Doubts, attribute: Attribute, values: Values) -> bool:
        if doubts.filters or doubts.forms & forms_of(attribute, values):
            return False
        if excludes_text(attribute, values) and not self._compares_exactly.get(attribute.name):
            return False
        return is_safe(attribute, values, self._schema)

    def _selection_of(self, description: Description, doubts: _Doubts) -> Selection:
        columns = description.columns
        if columns is not None and doubts.geometry:
            columns = (*columns, self._schema.geometry_name)
        return Selection(filter_to_send(description), columns)

    async def _fetch(
        self, box: Box | None, most: int | None, description: Description, doubts: _Doubts
    ) -> Features:
        if description == EVERYTHING:
            return await self._layer.fetch(box, most)
        selection = self._selection_of(description, doubts)
        return await self._layer.fetch(box, most, selection, partial(_vet, description, doubts))

    async def _probe_exclusions(self, wanted: Description) -> None:
        for term in wanted.terms:
            for attribute, values in term:
                name = attribute.name
                is_new = name in self.schema.filterable and name not in self._compares_exactly
                if is_new and excludes_text(attribute, values):
                    self._compares_exactly[name] = await self._tells_texts_apart(name)

    async def _tells_texts_apart(self, name: str) -> bool:
        """Ask for a known value in the other case, and padded. That must not bring the value."""
        example = self._examples[name]
        if example is None:
            return False
        variants = [text for text in (example.swapcase(), f"{example} ") if text != example]
        test = any_of(*(Call("=", (Property(name, "string"), Literal(x))) for x in variants))
        with suppress(RefusedError):
            page = await self._pager.page(None, PROBE_FEATURES, selection=Selection(test))
            found = await trio.to_thread.run_sync(features_from, page.encoded)
            return bool(matches(test, found).all())
        return False


def _suspects_in(refused: Description) -> Iterator[_Doubts]:
    """What may have caused a refusal, the smallest loss first."""
    forms = frozenset[Form](
        form for term in refused.terms for test in term for form in forms_of(*test)
    )
    filters, projects = not refused.selects_all, refused.columns is not None
    if forms:
        yield _Doubts(forms=forms)
    if projects:
        yield _Doubts(columns=True)
    if filters:
        yield _Doubts(filters=True)
    if filters and projects:
        yield _Doubts(filters=True, columns=True)


def _vet(description: Description, doubts: _Doubts, page: Page, features: Features) -> None:
    """Raise `_Disobeyed` unless the page is what was asked for. Blocks."""
    if description.columns is not None:
        has_others = not Survey(page.encoded).kinds.keys() <= set(description.columns)
        if has_others or None in ids_of(page.encoded):
            raise _Disobeyed(_Doubts(columns=True))
        if np.isnan(features.envelopes).all():
            raise _Disobeyed(_Doubts(columns=doubts.geometry, geometry=True))
    test = filter_to_send(allowing_non_numbers(description), slack=2 * FLOAT_SLACK)
    strays = 0 if test is None else int((~matches(test, features)).sum())
    if strays:
        # The server read the filter otherwise, so it may miss some too. One odd value explains one.
        raise _Disobeyed(_Doubts(filters=True), lasting=strays > 1)
