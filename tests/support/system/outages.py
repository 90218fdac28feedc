"""A team in front of a back-end that can be edited, and ways to come between them."""

import json
import shutil
import ssl
import threading
from contextlib import contextmanager
from functools import partial

import httpx2
import shapely
import trio

from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.sources.backend import Backend
from parcelmesh.cache.sources.files.service import FileService
from parcelmesh.gateway.app import create_app
from parcelmesh.gateway.http.server import open_gateway

from ..world import feature
from .peers import PARCELMESH, PeerProcess, wait_for_roster
from .porto import bbox_text
from .prerequisites import require
from .processes import PATIENCE_SECONDS, run

WEST, EAST = (10.0, 50.0, 10.01, 50.01), (10.1, 50.0, 10.11, 50.01)
BOTH = (*WEST[:2], *EAST[2:])
LAYERS = ("wells", "roads")
PORT = 7700


class Origin(Backend):
    """A feature server on a host of its own. Each layer has a `west` and an `east`."""

    def __init__(self, host):
        self.host, self.url = host, f"http://{host.address}:{PORT}"
        self.reads = 0
        self.has_read, self.may_reply = threading.Event(), threading.Event()
        self.may_reply.set()
        self.edit("old")

    def edit(self, state):
        places = {"west": WEST, "east": EAST}
        texts = [
            json.dumps(feature(name, shapely.box(*box).centroid, state=state)).encode()
            for name, box in places.items()
        ]
        super().__init__(FileService(dict.fromkeys(LAYERS, features_from(texts))))

    async def read(self, want):
        self.reads += 1
        bundles = await super().read(want)
        self.has_read.set()
        await trio.to_thread.run_sync(self.may_reply.wait, PATIENCE_SECONDS)
        return bundles

    def start(self):
        listening, self._stopping = threading.Event(), threading.Event()

        async def serve():
            async with open_gateway(create_app(self, title="origin"), self.host.address, PORT):
                listening.set()
                await trio.to_thread.run_sync(self._stopping.wait)

        self._thread = threading.Thread(target=trio.run, args=[serve])
        self.host.call(self._thread.start)  # so that it inherits the host's network
        assert listening.wait(PATIENCE_SECONDS)

    def stop(self):
        self._stopping.set()
        self._thread.join()


@contextmanager
def open_origin(lan):
    origin = Origin(lan.add_host("origin"))
    origin.start()
    try:
        yield origin
    finally:
        origin.may_reply.set()
        origin.stop()


def team(lan, source, size, *flags):
    """The founder comes first, and takes the flags."""
    quiet = ("--no-mdns", "--listen", "0.0.0.0:7001")
    founder = PeerProcess(lan.add_host("peer0"), "start", source, *quiet, *flags)
    joining = ("join", founder.invite(), *quiet, "--peer", f"{founder.host.address}:7001")
    peers = [founder, *(PeerProcess(lan.add_host(f"peer{n}"), *joining) for n in range(1, size))]
    wait_for_roster(peers)
    return peers


def request(peer, method, path, **options):
    """The reply, whatever its status."""
    no_roots = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # loading them outlasts the request
    options |= {"trust_env": False, "verify": no_roots, "timeout": PATIENCE_SECONDS}
    return peer.host.call(partial(httpx2.request, method, peer.url + path, **options))


def items(peer, box, terms="", layer="wells", **parameters):
    parameters["bbox"], headers = bbox_text(box), {"Cache-Control": terms} if terms else {}
    return request(peer, "GET", f"/collections/{layer}/items", params=parameters, headers=headers)


def states(reply):
    assert reply.status_code == 200, reply.text
    return {each["id"]: each["properties"]["state"] for each in reply.json()["features"]}


def command(peer, *words, status=0):
    return peer.host.run(PARCELMESH, *words, "--port", peer.url.rpartition(":")[2], status=status)


@contextmanager
def dropping(host, *senders, verdict="drop"):
    """What the senders send to the host vanishes without a word, or with `reject` is refused."""
    require(shutil.which("nft"), "nftables")
    addresses = ", ".join(each.address for each in senders)
    rules = f"""table ip outage {{
        chain input {{ type filter hook input priority 0; ip saddr {{ {addresses} }} {verdict}; }}
    }}"""
    nft = ("ip", "netns", "exec", host.namespace, "nft")
    run(*nft, "-f", "-", input=rules)
    try:
        yield
    finally:
        run(*nft, "delete", "table", "ip", "outage")
