"""Peers as a user runs them: the installed command, on a host of the LAN."""

import os
import sys
from pathlib import Path

from .porto import bbox_text
from .processes import wait_until

PARCELMESH = Path(sys.executable).with_name("parcelmesh")


class Account:
    """A home folder of its own on a shared host."""

    def __init__(self, host, name):
        self.home = host.home / name
        self.start, self.run, self.get = host.start, host.run, host.get


class PeerProcess:
    """`parcelmesh start` or `parcelmesh join`, once it serves."""

    def __init__(self, host, *arguments):
        self.host = host
        self._state = host.home / "state"
        code = {"PYTHONPATH": os.environ.get("PYTHONPATH", "")}  # to measure another version
        self.process = host.start(PARCELMESH, *arguments, "--state", self._state, **code)
        self.url = self.process.wait_for_output(r"(http://127\.0\.0\.1:\d+)\D")[1]

    def invite(self):
        return self.host.run(PARCELMESH, "invite", "--state", self._state).strip()

    def status(self):
        return self.host.get(f"{self.url}/status").json()

    def living(self):
        return {peer["id"] for peer in self.status()["peers"] if peer["state"] == "alive"}

    def ask(self, layer, window):
        return ask(self.host, self.url, layer, window)


def ask(host, url, layer, window):
    """The reply of any feature server for a window that fits one page."""
    return host.get(f"{url}/collections/{layer}/items", bbox=bbox_text(window), limit=10_000)


def wait_for_roster(peers):
    """Until each of the peers takes exactly these for alive."""
    ids = {peer.status()["id"] for peer in peers}
    assert len(ids) == len(peers)
    wait_until(lambda: all(peer.living() == ids for peer in peers), "the rosters to agree")
