"""Drawing up the charter of a new overlay, and what becomes of it on another machine."""

import contextlib
import ipaddress
import itertools
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urlsplit

import msgspec
import numpy as np
import trio

from ...cache.errors import ParcelmeshError
from ...cache.features import points_inside
from ...cache.geometry import cells
from ...cache.geometry.boxes import WORLD, Box, Point
from ...cache.layers import Layer
from ...cache.source import Source, Want
from ...cache.sources.opening import is_url
from ...cache.sources.remote.credentials import split_credentials
from ...cache.sources.remote.urls import parse_url
from ...overlay.charter import Charter
from ...overlay.transport.interface import Address
from ..settings import DEFAULT_MAX_AGE_SECONDS, shortened_name

MAX_SAMPLED_LAYERS = 4
SAMPLING_SECONDS = 1.5
POINTS_ACROSS_EXTENT = 4
MAX_TELLING_EXTENT_SHARE = 0.25  # of the world; a larger extent is a server's default


async def draw_charter(source: str, backend: Source, topology: str) -> Charter:
    demand = await _sample_demand(backend)
    return Charter(_name_for(source), topology, public_url(source), DEFAULT_MAX_AGE_SECONDS, demand)


def as_learnt_from(charter: Charter, contact: Address, own: Sequence[Address]) -> Charter:
    """A URL on loopback would mean some other service, or none, on any machine but its own."""
    same_machine = _is_loopback(contact.host) or any(contact.host == host for host, _ in own)
    if same_machine or not _is_loopback(urlsplit(charter.source_url or "").hostname or ""):
        return charter
    return msgspec.structs.replace(charter, source_url=None)


def _is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.rpartition(".")[2] == "localhost"
    return address.is_loopback or address.is_unspecified


def public_url(source: str) -> str | None:
    """What members may know of the source. Of a file, that is nothing."""
    return str(split_credentials(parse_url(source))[0]) if is_url(source) else None


def _name_for(source: str) -> str:
    """An overlay's default name. The whole LAN sees it, so it has no path or credentials."""
    if is_url(source):
        return shortened_name(urlsplit(source).hostname or "")
    return shortened_name(Path(source).name.partition(".")[0])


async def _sample_demand(backend: Source) -> tuple[Point, ...]:
    """Guess where queries will fall, so that the first peers divide a city and not the world.

    It costs one small request for each of a few layers. It is a hint, so failures are ignored.
    """
    layers = list((await backend.layers()).values())[:MAX_SAMPLED_LAYERS]
    points = [point for layer in layers for point in _spread_over(layer.extent)]

    async def add_lead(layer: Layer) -> None:
        with contextlib.suppress(ParcelmeshError):
            for bundle in await backend.read(Want(layer.name, (cells.LEAD,))):
                anchors = bundle.features.anchors
                points.extend(map(tuple, anchors[points_inside(anchors, [WORLD])].tolist()))

    with trio.move_on_after(SAMPLING_SECONDS):
        async with trio.open_nursery() as nursery:
            for layer in layers:
                nursery.start_soon(add_lead, layer)
    return tuple(sorted(points))


def _spread_over(extent: Box | None) -> list[Point]:
    if extent is None or not extent.meets(WORLD):
        return []
    west, south, east, north = box = extent.within(WORLD)
    if box.area > WORLD.area * MAX_TELLING_EXTENT_SHARE:
        return []
    steps = (np.arange(POINTS_ACROSS_EXTENT) + 0.5) / POINTS_ACROSS_EXTENT
    longitudes, latitudes = west + steps * (east - west), south + steps * (north - south)
    return list(itertools.product(longitudes.tolist(), latitudes.tolist()))
