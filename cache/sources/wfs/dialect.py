"""WFS 2.0 and 1.1: its layers, from any address that a user may paste."""

import re
from collections.abc import Mapping

from httpx2 import URL

from ...errors import BackendError
from ...schema import Kind, Schema
from ..kinds import Survey
from ..remote.dialect import Offered, OtherDialectError
from ..remote.web import RefusedError, Site
from .capabilities import (
    WFS_1_1,
    WFS_2,
    Capabilities,
    FeatureType,
    capabilities_in,
    version_numbered,
)
from .documents import unprefixed
from .endpoint import Endpoint, UnreadableError, document_in
from .fes import PLAIN_NAME
from .pager import WfsPager

_PATH = re.compile(r"/(wfs|ows|wfsserver|mapserv|qgis_mapserv)(\.\w+)?/?$", re.IGNORECASE)
_FILTERABLE = ("string", "integer", "number")
"""Servers differ over how booleans and times are written, and find nothing instead of failing."""


def recognises(url: URL) -> bool:
    """Whether the address looks like a WFS. One that does not may still be one."""
    parameters = {name.lower(): value.lower() for name, value in url.params.multi_items()}
    if parameters.get("service") == "wfs" or parameters.keys() & {"typename", "typenames"}:
        return True
    return "/collections" not in url.path and _PATH.search(url.path) is not None


class WfsDialect:
    def __init__(self, site: Site) -> None:
        self._endpoint = Endpoint(site)
        self._preferred = version_numbered("".join(site.parameter("version")[:1])) or WFS_2
        names = ",".join(site.parameter("typenames") + site.parameter("typename"))
        self._wanted = re.findall(r"[^,()\s]+", names)
        self._pagers: dict[str, WfsPager] = {}
        self._operators = frozenset[str]()

    async def discover(self) -> Mapping[str, Offered]:
        offer = await self._capabilities()
        layers = {each.layer.name: each for each in self._chosen(offer.types)}
        self._pagers = {
            name: WfsPager(self._endpoint, offer, each) for name, each in layers.items()
        }
        self._operators = offer.operators
        return {name: Offered(each.layer, self._pagers[name]) for name, each in layers.items()}

    async def describe(self, layer: str, sample: Survey) -> Schema:
        columns = await self._pagers[layer].columns()
        declared: dict[str, Kind] = {
            name: "any" if name in columns.lists else kind for name, kind in columns.kinds.items()
        }
        # What a schema leaves open, such as MapServer's times, the sample may settle.
        known: dict[str, Kind] = {
            name: kind
            for name, kind in declared.items()
            if kind != "any" or not sample.kinds.get(name)
        }
        properties = sample.properties(known, is_sample=True)
        # GeoServer takes a CQL filter or ours, but not both.
        filters = {"and", "="} <= self._operators and not self._endpoint.own_cql
        filterable = tuple(
            name
            for name, kind in declared.items()
            if filters and kind in _FILTERABLE and kind == properties[name]
            if PLAIN_NAME.fullmatch(name)
        )
        return Schema(
            properties,
            geometry_name=columns.geometries[0] if columns.geometries else "geometry",
            filterable=filterable,
            matches_patterns=bool(filterable) and "like" in self._operators,
            projects=bool(columns.geometries),
        )

    async def _capabilities(self) -> Capabilities:
        refusal: RefusedError | None = None
        for version in dict.fromkeys([self._preferred, WFS_2, WFS_1_1]):
            parameters = {"VERSION": version.number, "ACCEPTVERSIONS": version.number}
            try:
                offer = await self._endpoint.ask(
                    "GetCapabilities", parameters, lambda body: capabilities_in(document_in(body))
                )
            except RefusedError as error:
                refusal = refusal or error
            except UnreadableError:
                break
            else:
                if offer is not None:
                    return offer
        raise refusal or OtherDialectError(
            f"{self._endpoint.name} is not a WFS of version 2.0 or 1.1; "
            "give the address of its capabilities."
        )

    def _chosen(self, types: list[FeatureType]) -> list[FeatureType]:
        """Those that the address names, with or without their prefix; else all."""
        if not types:
            raise BackendError(
                f"{self._endpoint.name} has no feature types; give the address of a WFS that has."
            )
        chosen: list[FeatureType] = []
        for name in self._wanted:
            exact = [each for each in types if each.layer.name == name]
            alike = [each for each in types if unprefixed(each.layer.name) == unprefixed(name)]
            if not alike:
                raise BackendError(
                    f"{self._endpoint.name} has no feature type {name[:80]!r}; "
                    "remove TYPENAME from the address to see those that it has."
                )
            chosen += exact or alike
        return chosen or types
