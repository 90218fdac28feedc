"""This machine's networks and ports."""

import contextlib
import errno
import ipaddress
import socket
from collections.abc import Collection, Iterator
from pathlib import Path

import ifaddr

from ..claims import is_taken
from ..settings import FIRST_GATEWAY_PORT, FIRST_PEER_PORT, parse_address
from .findings import Case, Finding


def own_hosts() -> dict[str, str]:
    """This machine's IPv4 addresses, each with its interface."""
    return {
        entry.ip: adapter.nice_name
        for adapter in ifaddr.get_adapters()
        for entry in adapter.ips
        if isinstance(entry.ip, str)
    }


def is_loopback(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def is_far(host: str, own: Collection[str]) -> bool:
    return host not in own and not is_loopback(host)


def check_interfaces(case: Case) -> Finding:
    outward = {host: name for host, name in own_hosts().items() if not is_loopback(host)}
    linked = {host: name for host, name in outward.items() if not _is_down(name)}
    listed = ", ".join(f"{host} on {name}" for host, name in linked.items())
    hosts = [case.settings.listen_host]
    if case.report and linked:
        hosts = [parse_address(address)[0] for address in case.report.addresses]
    if all(map(is_loopback, hosts)):
        text = "The peer listens on loopback; to meet other machines, leave out --listen."
        return Finding("Interfaces", "warning", text)
    if not linked:
        text = "None is up with an IPv4 address, apart from loopback; connect to the LAN."
        return Finding("Interfaces", "problem", text)
    if all(ipaddress.ip_address(host).is_link_local for host in linked):
        text = f"{listed}: self-assigned; unless the others' are too, check the DHCP server."
        return Finding("Interfaces", "warning", text)
    return Finding("Interfaces", "ok", f"{listed}.")


def check_ports(case: Case) -> Iterator[Finding]:
    settings = case.settings
    if case.report:
        yield Finding("Ports", "ok", f"It takes peers at {', '.join(case.report.addresses)}.")
        return
    yield _port("--port", "clients", settings.host, settings.port, FIRST_GATEWAY_PORT)
    yield _port("--listen", "peers", settings.listen_host, settings.listen_port, FIRST_PEER_PORT)


def _port(flag: str, users: str, host: str, chosen: int | None, default: int) -> Finding:
    port = default if chosen is None else chosen
    place = f"Port {port} on {host}, for {users},"
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            probe.bind((host, port))
    except (OSError, TypeError, UnicodeError) as error:
        if getattr(error, "errno", None) != errno.EADDRINUSE:
            remedy = "choose an address of this machine, and a port from 1024 up"
            return Finding("Ports", "problem", f"{place} cannot be opened ({error}); {remedy}.")
    if not is_taken(host, port):  # which, like a peer, overlooks connections that have just closed
        return Finding("Ports", "ok", f"{place} is free.")
    if chosen is None:
        remedy = f"a peer will take the next free one, or give {flag}"
        return Finding("Ports", "warning", f"{place} is in use; {remedy}.")
    remedy = f"stop what listens there, or choose another with {flag}"
    return Finding("Ports", "problem", f"{place} is in use; {remedy}.")


def _is_down(interface: str) -> bool:
    """Only Linux says so. It keeps the address of an interface that has lost its link."""
    with contextlib.suppress(OSError):
        state = Path("/sys/class/net", interface, "operstate").read_text().strip()
        return state in ("down", "lowerlayerdown")
    return False
