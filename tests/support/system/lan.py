"""Hosts in network namespaces, joined by a bridge that has a namespace of its own.

Nothing is added to the machine's own network, and no host has a route out of the LAN.
"""

import ctypes
import os
import secrets
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx2

from .processes import PATIENCE_SECONDS, open_process, run

CLONE_NEWNET = 0x40000000


@contextmanager
def open_lan(folder):
    """At the end, every process on the LAN is killed and every namespace deleted."""
    with ExitStack() as cleanup:
        yield Lan(folder, cleanup)


class Lan:
    def __init__(self, folder, cleanup):
        self._folder = folder
        self._cleanup = cleanup
        self._prefix = f"parcelmesh-{secrets.token_hex(4)}"
        self._host_count = 0
        self._switch = self._add_namespace("switch")
        # With no router to query for members, a snooping bridge could drop multicast.
        _ip(self._switch, "link add name bridge up type bridge mcast_snooping 0")

    def add_host(self, name):
        self._host_count += 1
        address, port = f"10.77.0.{self._host_count}", f"port{self._host_count}"
        namespace = self._add_namespace(name)
        _ip(self._switch, f"link add {port} type veth peer name eth0 netns {namespace}")
        _ip(self._switch, f"link set {port} master bridge up")
        _ip(namespace, f"address add {address}/24 dev eth0")
        _ip(namespace, "link set eth0 up")
        _ip(namespace, "link set lo up")
        return Host(namespace, address, self._folder / name, self._cleanup)

    def add_network(self, *hosts):
        """A second one, which only these hosts are on."""
        _ip(self._switch, "link add name second up type bridge mcast_snooping 0")
        for n, host in enumerate(hosts, 1):
            _ip(self._switch, f"link add second{n} type veth peer name eth1 netns {host.namespace}")
            _ip(self._switch, f"link set second{n} master second up")
            _ip(host.namespace, f"address add 10.78.0.{n}/24 dev eth1")
            _ip(host.namespace, "link set eth1 up")

    def renumber(self, host):
        """Give the host an address that nobody has had."""
        self._host_count += 1
        _ip(host.namespace, f"address delete {host.address}/24 dev eth0")
        host.address = f"10.77.0.{self._host_count}"
        _ip(host.namespace, f"address add {host.address}/24 dev eth0")

    def _add_namespace(self, name):
        namespace = f"{self._prefix}-{name}"
        run("ip", "netns", "add", namespace)
        self._cleanup.callback(run, "ip", "netns", "delete", namespace)
        return namespace


class Host:
    """One machine, with its own address, loopback and home folder."""

    def __init__(self, namespace, address, home, cleanup):
        self.namespace = namespace
        self.address = address
        self.home = home
        self._cleanup = cleanup
        self._process_count = 0
        home.mkdir()
        # A socket belongs to the namespace of the thread that opens it.
        self._thread = cleanup.enter_context(
            ThreadPoolExecutor(1, initializer=_enter_namespace, initargs=[namespace])
        )
        self._client = cleanup.enter_context(
            httpx2.Client(trust_env=False, timeout=PATIENCE_SECONDS)
        )

    def start(self, *command, **variables):
        """Run a command in the background, in a bare environment plus `variables`."""
        self._process_count += 1
        log = self.home / f"{self._process_count}-{Path(command[0]).name}.log"
        environment = {"PATH": os.environ["PATH"], "HOME": str(self.home), "LANG": "C.UTF-8"}
        inside = ["ip", "netns", "exec", self.namespace, *command]
        return self._cleanup.enter_context(
            open_process(inside, log, cwd=self.home, env=environment | variables)
        )

    def run(self, *command, status=0, seconds=PATIENCE_SECONDS):
        """The output of a command that has to end with `status`."""
        process = self.start(*command)
        assert process.wait(seconds) == status, process.output
        return process.output

    def set_interface(self, state):
        _ip(self.namespace, f"link set eth0 {state}")

    def call(self, function, *arguments):
        """Run Python code whose sockets belong to this host."""
        return self._thread.submit(function, *arguments).result()

    def get(self, url, **parameters):
        """The reply to an HTTP request from this host, which has to succeed."""
        reply = self._thread.submit(self._client.get, url, params=parameters or None).result()
        assert reply.status_code == 200, f"{reply.url} gave {reply.status_code}: {reply.text}"
        return reply


def _ip(namespace, arguments):
    run("ip", "-netns", namespace, *arguments.split())


def _enter_namespace(namespace):
    libc = ctypes.CDLL(None, use_errno=True)  # `os.setns` needs Python 3.12
    with Path("/run/netns", namespace).open() as handle:
        if libc.setns(handle.fileno(), CLONE_NEWNET) != 0:
            raise OSError(ctypes.get_errno(), f"Cannot enter the namespace {namespace}")
