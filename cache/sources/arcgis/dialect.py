"""ArcGIS feature services and map services."""

import re
from collections.abc import Mapping

import trio
from httpx2 import URL

from ...schema import Schema
from ..kinds import Survey
from ..remote.dialect import Offered, OtherDialectError
from ..remote.urls import shown
from ..remote.web import Site
from .catalogue import LayerInfo, layers_of, read_layers
from .pager import QueryPager
from .rest import Rest
from .where import is_plain_name

_ADDRESS = re.compile(
    r"(.*/(?:Feature|Map)Server)(?:/layers|(?:/([0-9]{1,9}))?(?:/query)?)/?", re.IGNORECASE
)
_VIEW_PARAMETERS = (
    *("f", "callback", "objectids", "geometry", "geometrytype", "insr", "spatialrel"),
    *("relationparam", "distance", "units", "outfields", "outsr", "orderbyfields", "resultoffset"),
    *("resultrecordcount", "resulttype", "geometryprecision", "maxallowableoffset"),
    *("quantizationparameters", "outstatistics", "groupbyfieldsforstatistics", "having"),
    *("havingclause", "featureencoding", "returngeometry", "returnz", "returnm"),
    *("returntruecurves", "returncentroid", "returnenvelope", "returnidsonly"),
    *("returnuniqueidsonly", "returncountonly", "returnextentonly", "returndistinctvalues"),
    *("returnexceededlimitfeatures", "returnquerygeometry"),
)
"""They describe the query that the user happened to copy the address from, not the layer."""
_COMPARABLE = ("OID", "SmallInteger", "Integer", "BigInteger", "Single", "Double", "String")
"""Not dates: a server reads a date in `where` in the layer's time zone, and serves it in UTC."""


def recognises(url: URL) -> bool:
    """Not the WFS and OGC API addresses that lie below an ArcGIS service."""
    has_service = any(name.lower() == "service" for name in url.params)
    return not has_service and _ADDRESS.fullmatch(url.path) is not None


class ArcgisDialect:
    def __init__(self, site: Site) -> None:
        self._home = site.home
        self._own_tests = [test for test in site.parameter("where") if test.strip()]
        self._rest = Rest(site.without({"where", *_VIEW_PARAMETERS}))
        self._infos: dict[str, LayerInfo] = {}

    async def discover(self) -> Mapping[str, Offered]:
        address = _ADDRESS.fullmatch(str(self._home))
        if address is None:
            raise OtherDialectError(
                f"{shown(self._home)} is not an ArcGIS service; give an address that ends in "
                "/FeatureServer or /MapServer, or in the number of a layer after that."
            )
        service, only = URL(address[1]), int(address[2]) if address[2] else None
        infos = await read_layers(self._rest, service, only)
        offered: dict[str, Offered] = {}
        for layer, info in zip(await trio.to_thread.run_sync(layers_of, infos), infos, strict=True):
            pager = QueryPager(self._rest, URL(f"{service}/{info.id}/query"), info, self._own_tests)
            self._infos[layer.name] = info
            offered[layer.name] = Offered(layer, pager)
        return offered

    async def describe(self, layer: str, sample: Survey) -> Schema:
        info = self._infos[layer]
        declared = info.kinds
        properties = sample.properties(declared, is_sample=True)
        filterable = tuple(
            name
            for name in info.named(*_COMPARABLE)
            if is_plain_name(name) and name in sample.kinds and declared[name] == properties[name]
        )
        return Schema(
            properties,
            time=info.time,
            filterable=filterable,
            matches_patterns=bool(filterable),
            projects=info.object_id in sample.kinds and sample.kinds.keys() <= declared.keys(),
        )
