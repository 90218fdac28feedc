"""The body of `/status`."""

import dataclasses
from pathlib import Path

import msgspec
import trio

from ..overlay.seeding.seeder import Seeder
from .monitoring.monitor import Monitor


def status_of(monitor: Monitor, seeder: Seeder, folder: Path, mdns: bool) -> dict[str, object]:
    node, store, cache = monitor.node, monitor.store, monitor.cache
    chart, members, gravities = node.chart, node.members(), node.gravities()
    peers = [
        {
            "id": member.id,
            "name": member.name,
            "state": member.state,
            "addresses": [str(address) for address in member.addresses],
            "indicator": member.indicator,
            "requests": node.requests_of(member.id),
            "gravity": gravities.get(member.id, member.gravity),
            "wants_help": member.wants_help,
            "neighbours": list(chart.neighbours(member.id)),
            "focus": chart.focus(member.id),
        }
        for member in members
    ]
    return {
        "id": node.id,
        "folder": str(folder.absolute()),
        "overlay": node.charter.name,
        "topology": node.charter.topology,
        "backend": node.charter.source_url,
        "backend_reachable": bool(node.backend_holders()),
        "backend_failure": cache.uplink.failure,
        "backend_holders": node.backend_holders(),
        "rate": node.charter.pace.rate,
        "concurrency": node.charter.pace.concurrency,
        "addresses": next(peer["addresses"] for peer in peers if peer["id"] == node.id),
        "peers": peers,
        "deaths": node.deaths,
        "pins": msgspec.to_builtins(seeder.pins()),
        "cache": dataclasses.asdict(store.stats()),
        "queries": dataclasses.asdict(cache.stats()),
        "tasks": _count_tasks(),
        "mdns": mdns,
        **monitor.summary(),
    }


def _count_tasks() -> int:
    root = trio.lowlevel.current_root_task()
    tasks = [root] if root else []
    for task in tasks:
        tasks += [child for nursery in task.child_nurseries for child in nursery.child_tasks]
    return len(tasks)
