"""Real peers in the test's own process, on loopback."""

import json
import socket

import trio

from parcelmesh.bootstrap.settings import LOOPBACK, Settings

from .world import LAYER


def on_loopback(state=None, *others, **changes):
    """Settings for a peer that knows the addresses of `others`."""
    peers = tuple(other.addresses[0] for other in others)
    usual = {"listen_host": LOOPBACK, "listen_port": 0, "port": 0, "mdns": False, "peers": peers}
    return Settings(state=state, **usual | changes)


def write_layer(folder, features):
    path = folder / f"{LAYER}.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return str(path)


def occupied_port():
    """A listening socket, to be closed by a `with`."""
    return socket.create_server((LOOPBACK, 0))


async def eventually(condition):
    with trio.fail_after(30):
        while not condition():  # noqa: ASYNC110
            await trio.sleep(0.02)
