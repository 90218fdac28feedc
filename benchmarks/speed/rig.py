"""Starts a case's processes on loopback, and ends them with the case."""

import itertools
import os
import secrets
import signal
import time
from contextlib import closing
from pathlib import Path

import httpx2

from support.system.peers import PARCELMESH, PeerProcess, wait_for_roster
from support.system.processes import PATIENCE_SECONDS, open_process

from .client import Client
from .usage import cpu_seconds

LOOPBACK_ONLY = ("--no-mdns", "--listen", "127.0.0.1:0", "--port", "0")
QUIET_SECONDS = 0.5
QUIET_SHARE = 0.05  # of a core, for each process
MAX_SETTLING_SECONDS = 20


class Rig:
    def __init__(self, folder, cleanup, quick):
        self.folder = folder
        self.quick = quick
        self.keep = cleanup.enter_context
        self.http = self.keep(httpx2.Client(trust_env=False, timeout=PATIENCE_SECONDS))
        self._numbers = itertools.count()

    def count(self, full, quick):
        return quick if self.quick else full

    def host(self, name):
        return Host(self, self.folder / f"{next(self._numbers)}-{name}")

    def client(self, url):
        return self.keep(closing(Client(url)))

    def backend(self, path):
        """The URL of `parcelmesh backend` on a file."""
        process = self.host("backend").start(PARCELMESH, "backend", path, "--port", "0")
        return process.wait_for_output(r"(http://127\.0\.0\.1:\d+)\D")[1]

    def peer(self, source, *flags):
        return PeerProcess(self.host("peer"), "start", source, *LOOPBACK_ONLY, *flags)

    def overlay(self, size, source, *flags, topology="can"):
        peers = [self.peer(source, "--topology", topology, *flags)]
        contact = (peers[0].invite(), "--peer", peers[0].status()["addresses"][0])
        for _ in range(size - 1):
            peers.append(PeerProcess(self.host("peer"), "join", *contact, *LOOPBACK_ONLY, *flags))
        wait_for_roster(peers)
        return peers


class Host:
    """What the system tests' servers and peers expect of a machine."""

    def __init__(self, rig, home):
        self._rig = rig
        self._numbers = itertools.count()
        self.home = home
        # Linux gives all of 127/8 to loopback, so servers with a fixed port do not collide.
        self.address = "127." + ".".join(str(1 + secrets.randbelow(254)) for _ in range(3))
        home.mkdir()

    def start(self, *command, **variables):
        log = self.home / f"{next(self._numbers)}-{Path(command[0]).name}.log"
        bare = {"PATH": os.environ["PATH"], "HOME": str(self.home), "LANG": "C.UTF-8"}
        return self._rig.keep(open_process(command, log, cwd=self.home, env=bare | variables))

    def run(self, *command):
        process = self.start(*command)
        assert process.wait() == 0, process.output
        return process.output

    def get(self, url, **parameters):
        return self._rig.http.get(url, params=parameters or None).raise_for_status()


def settle(peers, is_busy=lambda: False):
    """Wait for work in the background to end, but not for ever."""
    deadline = time.monotonic() + MAX_SETTLING_SECONDS
    while time.monotonic() < deadline:
        before = sum(map(cpu_seconds, peers))
        time.sleep(QUIET_SECONDS)
        spent = sum(map(cpu_seconds, peers)) - before
        if spent <= QUIET_SHARE * QUIET_SECONDS * len(peers) and not is_busy():
            return


def stop(peers):
    for peer in peers:
        peer.process.send(signal.SIGKILL)
        peer.process.wait()
