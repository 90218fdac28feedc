"""`demo`."""

import trio
from rich.console import Console
from rich.progress import Progress

from ...bootstrap.claims import require_free
from ...bootstrap.settings import DEFAULT_TOPOLOGY, LOOPBACK
from ...overlay.topologies.registry import topology_named
from ...sim.city import CITY_CENTRE
from ...sim.demo.front import front_of
from ...sim.demo.launch import BACKEND_DELAY_SECONDS, Demo, open_demo
from ...sim.demo.traffic import QUERIES, Summary
from ..running import Lifetime, run
from ..terminal import show_facts
from .presenting import open_page, present

EXAMPLE_DEGREES = 0.002


def run_demo(
    peers: int, topology: str | None, port: int | None, *, once: bool, browser: bool
) -> None:
    topology = topology_named(topology or DEFAULT_TOPOLOGY).name
    require_free(LOOPBACK, port, "--port")

    async def command(lifetime: Lifetime) -> None:
        print(
            "The city is generated: none of it is real. "
            f"Its back-end takes {BACKEND_DELAY_SECONDS:g} s over each request.\n"
            f"Starting that back-end and {peers} peer processes ({topology}) on loopback.\n",
            flush=True,
        )
        async with open_demo(peers, topology, port) as demo:
            console = Console(stderr=True)
            with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
                task = bar.add_task("Looking around the city", total=QUERIES)
                await demo.traffic.rush(lambda: bar.advance(task))
            show_facts(_results(await demo.traffic.summary()))
            if not once:
                await _serve(demo, 0 if port == 0 else None, lifetime, browser=browser)

    run(command)


async def _serve(demo: Demo, port: int | None, lifetime: Lifetime, *, browser: bool) -> None:
    page = open_page(front_of(demo), demo.crew.token, port)
    async with page as address, trio.open_nursery() as nursery:
        nursery.start_soon(demo.traffic.stroll)
        print()
        show_facts(_addresses(demo), "Serving until Ctrl-C.")
        present(address, browser=browser)
        await lifetime.serve()
        nursery.cancel_scope.cancel()


def _results(summary: Summary) -> dict[str, str]:
    saved = summary.saved
    return {
        "Queries": f"{summary.queries} different boxes, each to a random peer, from empty caches",
        "Hit rate": f"{summary.hits / summary.queries:.0%} answered without the back-end",
        "Features": f"{summary.local:,} from the peer asked, {summary.peers:,} from other peers, "
        f"{summary.backend:,} from the back-end",
        "Back-end requests saved": f"{saved} of {summary.queries} ({saved / summary.queries:.0%}); "
        f"the back-end counted {summary.backend_requests}",
    }


def _addresses(demo: Demo) -> dict[str, str]:
    gateways = [member.child.url for member in demo.crew.living()]
    port = gateways[0].rpartition(":")[2]
    west, south = CITY_CENTRE
    edges = (west, south, west + EXAMPLE_DEGREES, south + EXAMPLE_DEGREES)
    bbox = ",".join(f"{edge:.3f}" for edge in edges)
    return {
        "Gateways, for QGIS": "  ".join(gateways),
        "Slow back-end": demo.backend_url,
        "See the peers": f"parcelmesh status --port {port}",
        "Ask one": f"parcelmesh query {demo.layers[0]} --bbox {bbox} --port {port}",
    }
