"""Fills caches with other windows than those that will be timed."""

import time
from urllib.parse import urlsplit

import msgspec
import numpy as np

from parcelmesh.sim.workloads import moved

from .client import items
from .rig import settle

TILE_METRES = 500
LOCAL_HIT = b"hit; detail=local"
HIT = b"; hit;"


class Page(msgspec.Struct):
    features: list[msgspec.Raw]
    links: list[dict] = []


def hull(windows, margin_metres=0):
    corners = np.array(windows)
    return (
        *moved(corners[:, :2].min(axis=0).tolist(), -margin_metres, -margin_metres),
        *moved(corners[:, 2:].max(axis=0).tolist(), margin_metres, margin_metres),
    )


def warm_by_tiles(rig, peers, layer, box):
    """Windows of the trace's size leave parcels like those that users leave."""
    west, south, east, north = box
    width, height = np.subtract(moved((west, south), TILE_METRES, TILE_METRES), (west, south))
    clients = [rig.client(peer.url) for peer in peers]
    for y in np.arange(south, north, height):
        for number, x in enumerate(np.arange(west, east, width)):
            tile = map(float, (x, y, x + width, y + height))
            clients[number % len(clients)].ask(items(layer, tile))
    settle(peers)


def read_pages(client, layer, box):
    """The seconds spent waiting for a whole answer, its features, and their bytes."""
    path, seconds, count, size = items(layer, box), 0.0, 0, 0
    client.reconnect()
    while path:
        began = time.perf_counter()
        client.ask(path)
        seconds += time.perf_counter() - began
        page = msgspec.json.decode(client.body, type=Page)
        count += len(page.features)
        size += sum(map(len, page.features))
        following = [urlsplit(link["href"]) for link in page.links if link["rel"] == "next"]
        path = following and f"{following[0].path}?{following[0].query}"
    return seconds, count, size
