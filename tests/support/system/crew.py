"""Real peers in front of Porto, and users who keep asking and check every answer."""

import json
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import httpx2

from parcelmesh.sim.workloads import windows_around

from .lan import _enter_namespace
from .peers import PARCELMESH, PeerProcess, wait_for_roster
from .porto import CENTRE, PORTO_PATH, bbox_text
from .processes import PATIENCE_SECONDS

LAYER = "porto"
BACKEND_PORT = 7700
SIDE_METRES = 200
DEVIATION_METRES = 1000


class Crew:
    """Each peer has a host of its own, and finds the others by mDNS.

    The first two hosts also share a second network, which the others have no route to.
    """

    def __init__(self, lan, size, *flags):
        self.lan, self._flags = lan, flags
        self.origin = lan.add_host("origin")
        where = ("--host", self.origin.address, "--port", BACKEND_PORT)
        self.origin.start(PARCELMESH, "backend", PORTO_PATH, *where).wait_for_output("http://")
        source = f"http://{self.origin.address}:{BACKEND_PORT}"
        hosts = [lan.add_host(f"peer{n}") for n in range(size)]
        lan.add_network(*hosts[:2])
        founder = PeerProcess(hosts[0], "start", source, *flags)
        self._invite = founder.invite()
        self.peers = [founder, *map(self.join, hosts[1:])]
        wait_for_roster(self.peers)

    def join(self, host):
        return PeerProcess(host, "join", self._invite, *self._flags)


def invalidate(peer, window):
    token = json.loads((peer.host.home / "state" / "token.json").read_text())["token"]
    url = f"{peer.url}/collections/{LAYER}/invalidate"
    options = {"headers": {"Authorization": f"Bearer {token}"}, "json": {"bbox": window}}
    with httpx2.Client(trust_env=False, verify=False, timeout=PATIENCE_SECONDS) as client:
        peer.host.call(lambda: client.post(url, **options)).raise_for_status()


def windows(seed):
    rng = random.Random(seed)
    return windows_around(
        CENTRE, deviation_metres=DEVIATION_METRES, side_metres=SIDE_METRES, rng=rng
    )


@dataclass(frozen=True)
class Outcome:
    peer: PeerProcess
    began: float
    seconds: float
    failure: str | None = None
    mistake: str | None = None


@contextmanager
def asking(peers, oracle, pause_seconds, seed):
    """Yields the growing list of outcomes. Each entry of `peers` gets one user, on its host."""
    outcomes, stopping = [], threading.Event()

    def keep_asking(number, peer):
        _enter_namespace(peer.host.namespace)
        with httpx2.Client(trust_env=False, verify=False, timeout=PATIENCE_SECONDS) as client:
            for window in windows(f"{seed} {number}"):
                outcomes.append(_ask(client, peer, window, oracle))
                if stopping.wait(pause_seconds):
                    return

    with ThreadPoolExecutor(max(len(peers), 1)) as pool:
        users = [pool.submit(keep_asking, *each) for each in enumerate(peers)]
        try:
            yield outcomes
        finally:
            stopping.set()
    for user in users:
        user.result()


def _ask(client, peer, window, oracle):
    url = f"{peer.url}/collections/{LAYER}/items"
    began = time.monotonic()
    try:
        reply = client.get(url, params={"bbox": bbox_text(window), "limit": 10_000})
    except httpx2.TransportError as error:
        return Outcome(peer, began, time.monotonic() - began, failure=repr(error))
    seconds = time.monotonic() - began
    if reply.status_code != 200:
        return Outcome(peer, began, seconds, failure=f"{reply.status_code} {reply.text}")
    try:
        oracle.check(window, reply.json()["features"])
    except AssertionError as error:
        return Outcome(peer, began, seconds, mistake=str(error))
    return Outcome(peer, began, seconds)
