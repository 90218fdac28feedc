"""A feature collection in GML or GeoJSON, read into one form. Reading blocks."""

import math
import re
from collections import defaultdict
from contextlib import suppress
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import msgspec

from ...schema import Kind
from ..remote.decoding import decoded_json
from .columns import Columns
from .documents import BrokenDocumentError, attribute, children, name_of
from .endpoint import document_in
from .gml import Geometry, geometry_of, is_geometry, is_gml

_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_ZONED_DATE = re.compile(r"(\d{4}-\d\d-\d\d)(Z|[+-]\d\d:\d\d)?")
_INVENTED_ID = re.compile(r".*\.fid--?[0-9a-f]+_[0-9a-f]+_-?[0-9a-f]+")
"""GeoServer makes these anew for each reply, for a table without a primary key."""


class Row(msgspec.Struct, tag="Feature", tag_field="type", omit_defaults=True, kw_only=True):
    id: str | int | None = None
    geometry: Geometry | None
    properties: dict[str, Any] | None


class Rows(NamedTuple):
    rows: list[Row]
    matched: int | None
    more: bool = False
    crs: str | None = None
    """As the first geometry is labelled."""


class _Collection(msgspec.Struct, rename="camel"):
    features: list[Row]
    number_matched: Any = None
    total_features: Any = None
    number_returned: Any = None


def hits_in(body: bytes) -> int | None:
    root = _collection_in(body)
    # A server that ignores `RESULTTYPE` counts the page that it sends.
    in_page = None if _members_of(root) else root.get("numberOfFeatures")
    return _count(root.get("numberMatched", in_page))


def rows_in_geojson(body: bytes) -> Rows:
    try:
        collection = decoded_json(body, _Collection)
    except ValueError as error:
        raise BrokenDocumentError(error) from error
    _check_length(collection.features, _count(collection.number_returned))
    matched = _count(collection.number_matched)
    total = _count(collection.total_features)
    return Rows(collection.features, total if matched is None else matched)


def rows_in_gml(body: bytes, columns: Columns) -> Rows:
    root = _collection_in(body)
    members = _members_of(root)
    rows = [_row_of(member, columns) for member in members]
    is_cut = bool(children(root, "truncatedResponse"))
    if not is_cut:
        _check_length(rows, _count(root.get("numberReturned")))
    labels = (each.get("srsName") for member in members for each in member.iter())
    return Rows(
        rows,
        _count(root.get("numberMatched")),
        more=is_cut or bool(root.get("next")),
        crs=next(filter(None, labels), None),
    )


def _collection_in(body: bytes) -> Element:
    root = document_in(body)
    if name_of(root) != "FeatureCollection":
        raise BrokenDocumentError(f"{name_of(root)} instead of a feature collection")
    return root


def _members_of(root: Element) -> list[Element]:
    holders = children(root, "member", "featureMember", "featureMembers")
    if any(not len(each) and attribute(each, "href") for each in holders):
        raise ValueError("a feature given only by reference")
    return [feature for holder in holders for feature in holder]


def _count(value: object) -> int | None:
    text = str(value)
    return int(text) if text.isdecimal() else None


def _check_length(rows: list[Row], returned: int | None) -> None:
    if returned is not None and returned > len(rows):
        raise BrokenDocumentError(f"{len(rows)} of the {returned} features that it announced")


def _row_of(feature: Element, columns: Columns) -> Row:
    geometry: Geometry | None = None
    values = defaultdict[str, list[object]](list)
    for child in feature:
        name = name_of(child)
        if name in columns.kinds:
            values[name].append(_value_of(child, columns.kinds[name]))
        elif name in columns.geometries or any(map(is_geometry, child)):
            is_main = name not in columns.geometries[1:]
            if is_main and geometry is None and len(child):
                geometry = geometry_of(child[0])
        elif not (is_gml(child) and name == "boundedBy"):
            values[name].append(_value_of(child, "any"))
    properties = {
        name: found if name in columns.lists or len(found) > 1 else found[0]
        for name, found in values.items()
    }
    given = attribute(feature, "id") or feature.get("fid")
    is_lasting = given and not _INVENTED_ID.fullmatch(given)
    return Row(id=given if is_lasting else None, geometry=geometry, properties=properties)


def _value_of(element: Element, kind: Kind) -> object:
    if len(element):
        return _nested(element)
    text = element.text or ""
    if not text and element.attrib:
        if attribute(element, "nil") in ("true", "1"):
            return None
        text = attribute(element, "href") or ""
    if kind == "string":
        return text
    return _typed(text.strip(), kind) if text.strip() else None


def _nested(element: Element) -> object:
    if name_of(element[0]) == "timePosition":  # MapServer's dates and times
        return element[0].text
    values = defaultdict[str, list[object]](list)
    for child in element:
        values[name_of(child)].append(_value_of(child, "any"))
    return {name: found if len(found) > 1 else found[0] for name, found in values.items()}


def _typed(text: str, kind: Kind) -> object:
    """Text that is not of its declared kind stays text."""
    if kind == "boolean":
        return _BOOLEANS.get(text.lower(), text)
    if kind == "date" and (date := _ZONED_DATE.fullmatch(text)):
        return date[1]
    if kind in ("integer", "number"):
        with suppress(ValueError):
            return int(text)
        with suppress(ValueError):
            return float(text) if math.isfinite(float(text)) else None
    return text
