"""What a peer costs, as Linux counts it."""

import os
import re
from pathlib import Path

from support.system.processes import run

SEGMENT_HEADER_BYTES = 52  # IPv4, and TCP with timestamps


def cpu_seconds(peer):
    fields = Path(f"/proc/{peer.process.id}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident_mb(peer, field="VmRSS"):
    status = Path(f"/proc/{peer.process.id}/status").read_text()
    return int(re.search(rf"{field}:\s*(\d+) kB", status)[1]) * 1024 / 1e6


def peak_mb(peer):
    return resident_mb(peer, "VmHWM")


def traffic_by_link(peer):
    """The bytes that each of its open connections has sent and received, with their headers."""
    links = {}
    for line in run("ss", "--tcp", "--info", "--processes", "--numeric", "--oneline").splitlines():
        if f"pid={peer.process.id}," in line:
            payload = sum(map(int, re.findall(r" bytes_(?:sent|received):(\d+)", line)))
            segments = sum(map(int, re.findall(r" segs_(?:in|out):(\d+)", line)))
            links[tuple(line.split()[3:5])] = payload + segments * SEGMENT_HEADER_BYTES
    return links
