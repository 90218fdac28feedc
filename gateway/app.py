"""OGC API - Features over any `Source`, as an ASGI application."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any
from urllib.parse import parse_qsl, unquote

import msgspec
import trio
from starlette.datastructures import URL
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route, Router
from starlette.types import ASGIApp, Receive, Scope, Send

from ..cache.errors import NotFoundError
from ..cache.layers import Layer, layer_named
from ..cache.source import Source
from .actions import routing_path
from .cors import shared_with
from .delivery import delivered, entity_tag
from .freshness import caveats, freshness_of, with_members
from .meter import Meter
from .ogc import documents
from .ogc.crs import CRS84
from .ogc.describing import Describer
from .ogc.documents import GEOJSON, JSON_SCHEMA, OPENAPI, XML
from .ogc.items import Items, encoded_in
from .ogc.openapi import describe_api
from .ogc.parameters import (
    COMMON_PARAMETERS,
    ITEM_PARAMETERS,
    ITEMS_PARAMETERS,
    MAX_ECHO_CHARACTERS,
    Parameter,
    parse_parameters,
    refuse_unknown,
)
from .ogc.schemas import feature_schema, layer_schema, xml_schema
from .replies import cache_status, error_reply, failure_reply, json_reply, page_cache_status

ALLOWED_METHODS = "GET, HEAD, OPTIONS"
MAX_REMEMBERED_BASES = 16


def create_app(
    source: Source,
    *,
    title: str,
    status: Callable[[], Mapping[str, object]] | None = None,
    cors_origins: Sequence[str] = (),
    meter: Meter | None = None,
    reports: Mapping[str, Callable[[], Response]] | None = None,
) -> ASGIApp:
    """`status` gives the body of `/status`; without it there is no such path.
    `reports` gives the replies to further paths, such as `/health`.

    Web pages from `cors_origins`, such as `https://maps.example.org`, may read the replies.
    """
    describer = Describer(source)
    api = _Api(source, describer, Items(source, describer), title, status, meter or Meter())
    router = Router(
        [
            Route(
                "/collections/{layer}/items",
                _Endpoint(api.items, ITEMS_PARAMETERS, takes_properties=True),
            ),
            Route("/collections/{layer}/items/{feature}", _Endpoint(api.item, ITEM_PARAMETERS)),
            Route("/collections/{layer}/queryables", _Endpoint(partial(api.schema, "queryables"))),
            Route("/collections/{layer}/schema", _Endpoint(partial(api.schema, "schema"))),
            Route("/collections/{layer}/feature.json", _Endpoint(api.feature_schema)),
            Route("/collections/{layer}/feature.xsd", _Endpoint(api.xml_schema)),
            Route("/collections/{layer}", _Endpoint(api.collection)),
            Route("/collections", _Endpoint(api.collections)),
            Route("/conformance", _Endpoint(api.conformance)),
            Route("/api", _Endpoint(api.description)),
            Route("/status", _Endpoint(api.status)),
            Route("/", _Endpoint(api.landing)),
            *(Route(at, _Endpoint(partial(_report, how))) for at, how in (reports or {}).items()),
        ],
        redirect_slashes=False,
        default=_no_such_path,
    )

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        scope["path"] = routing_path(scope)
        await router(scope, receive, send)

    return shared_with(cors_origins, app)


@dataclass(frozen=True, slots=True)
class _Call:
    """A request whose parameters have been checked."""

    request: Request
    given: Sequence[tuple[str, str]]
    """All parameters, as the client wrote them."""
    fields: Mapping[str, Any]
    others: Mapping[str, str]
    """Parameters that may name properties."""

    @property
    def base(self) -> str:
        scope = self.request.scope
        host = self.request.headers.get("Host", "")
        return _base_url(scope["scheme"], host, tuple(scope.get("server") or ()))

    def segment(self, name: str) -> str:
        return unquote(self.request.path_params[name])


@dataclass(frozen=True, slots=True)
class _Endpoint:
    """A read-only path: checks the method and the parameters, and turns failures into replies."""

    handle: Callable[[_Call], Awaitable[Response]]
    parameters: Sequence[Parameter] = COMMON_PARAMETERS
    takes_properties: bool = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        response = await self._reply_to(Request(scope))
        await response(scope, receive, send)

    async def _reply_to(self, request: Request) -> Response:
        if request.method == "OPTIONS":  # QGIS asks this way whether it may edit
            return Response(headers={"Allow": ALLOWED_METHODS})
        if request.method not in ("GET", "HEAD"):
            return error_reply(
                405, "The gateway is read-only; use GET.", {"Allow": ALLOWED_METHODS}
            )
        try:
            query = request.scope["query_string"].decode("latin-1")
            given = parse_qsl(query, keep_blank_values=True)
            fields, others = parse_parameters(given, self.parameters)
            if not self.takes_properties:
                refuse_unknown(others, self.parameters)
            response = await self.handle(_Call(request, given, fields, others))
            return await delivered(request, response)
        except Exception as failure:
            return failure_reply(failure)


@dataclass(frozen=True, slots=True)
class _Api:
    source: Source
    describer: Describer
    pages: Items
    title: str
    report_status: Callable[[], Mapping[str, object]] | None
    meter: Meter

    async def landing(self, call: _Call) -> Response:
        return json_reply(documents.landing(call.base, self.title))

    async def conformance(self, call: _Call) -> Response:
        return json_reply({"conformsTo": documents.CONFORMANCE_CLASSES})

    async def description(self, call: _Call) -> Response:
        layers = await self.source.layers()
        has_status = self.report_status is not None
        schemas = await self.describer.quick_schemas(list(layers))
        api = describe_api(call.base, self.title, schemas, has_status=has_status)
        return json_reply(api, OPENAPI)

    async def status(self, call: _Call) -> Response:
        if self.report_status is None:
            raise NotFoundError("This server is not a peer and has no status; ask a peer's port.")
        return json_reply(dict(self.report_status()))

    async def collections(self, call: _Call) -> Response:
        layers = await self.source.layers()
        return json_reply(documents.collections(call.base, layers.values()))

    async def collection(self, call: _Call) -> Response:
        layer = await self._layer(call)
        count = await self.describer.quick_count(layer.name)
        return json_reply(documents.collection(call.base, layer, count))

    async def schema(self, resource: str, call: _Call) -> Response:
        layer = await self._layer(call)
        url = f"{call.base}{documents.layer_path(layer.name)}/{resource}"
        document = layer_schema(url, layer, await self.describer.schema(layer.name))
        return json_reply(document, JSON_SCHEMA)

    async def feature_schema(self, call: _Call) -> Response:
        layer = await self._layer(call)
        url = f"{call.base}{documents.layer_path(layer.name)}/feature.json"
        document = feature_schema(url, layer, await self.describer.schema(layer.name))
        return json_reply(document, JSON_SCHEMA)

    async def xml_schema(self, call: _Call) -> Response:
        layer = await self._layer(call)
        return Response(xml_schema(await self.describer.schema(layer.name)), media_type=XML)

    async def items(self, call: _Call) -> Response:
        since = call.request.scope.get("arrived_at") or trio.current_time()
        layer, fields = (await self._layer(call)).name, dict(call.fields)
        if call.others:
            refuse_unknown(call.others, ITEMS_PARAMETERS, await self.source.schema(layer))
        explain, crs = fields.pop("explain", False), fields.pop("crs", CRS84)
        system = await self.pages.system(crs)
        allows_partial = fields.pop("partial", False)
        fields["freshness"] = freshness_of(call.request.headers, partial=allows_partial)
        page = await self.pages.page(layer, fields, call.others)
        encoded = await encoded_in(system, page.features)
        marks = await caveats(page.age, page.stale, page.missing)
        body, features = documents.items(
            call.base, layer, call.given, page, encoded, marks, explain=explain
        )
        headers = {
            "Age": str(int(page.age)),
            "Cache-Status": page_cache_status(page),
            "Content-Crs": f"<{crs}>",
        }
        if not explain:  # all that the page says, apart from where it came from and when
            rest = [page.matched, page.cursor is None, page.distances, page.stale, page.missing]
            headers["ETag"] = await entity_tag(msgspec.json.encode(rest), features)
        self.meter.note(layer, page, trio.current_time() - since)
        return Response(body, headers=headers, media_type=GEOJSON)

    async def item(self, call: _Call) -> Response:
        layer, feature_id = await self._layer(call), call.segment("feature")
        crs = call.fields.get("crs", CRS84)
        system = await self.pages.system(crs)
        found = await self.source.find(layer.name, feature_id, freshness_of(call.request.headers))
        if not len(found.features):
            raise NotFoundError(
                f"The layer {layer.name!r} has no feature {feature_id[:MAX_ECHO_CHARACTERS]!r}; "
                "take an id from its items."
            )
        feature = b",".join(await encoded_in(system, found.features.distinct()))
        headers = {
            "Age": str(int(found.age)),
            "Cache-Status": cache_status(found.origin, found.stale),
            "ETag": await entity_tag(feature, b"stale" * found.stale),
            "Content-Crs": f"<{crs}>",
            "Link": documents.item_links(call.base, layer.name, feature_id),
        }
        body = with_members(feature, await caveats(found.age, found.stale))
        return Response(body, headers=headers, media_type=GEOJSON)

    async def _layer(self, call: _Call) -> Layer:
        return layer_named(await self.source.layers(), call.segment("layer"))


@lru_cache(MAX_REMEMBERED_BASES)
def _base_url(scheme: str, host: str, server: tuple[object, ...]) -> str:
    """Remembered, since checking the host costs more than the rest of a page's links."""
    headers = [(b"host", host.encode("latin-1"))]
    scope = {"scheme": scheme, "server": server or None, "path": "", "headers": headers}
    return str(URL(scope=scope))


async def _report(reply: Callable[[], Response], _: _Call) -> Response:
    return reply()


async def _no_such_path(scope: Scope, receive: Receive, send: Send) -> None:
    path = scope["path"][:MAX_ECHO_CHARACTERS]
    response = error_reply(404, f"There is nothing at {path!r}; /collections lists the layers.")
    await response(scope, receive, send)
