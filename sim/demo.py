"""The demo: real processes on loopback, in front of a slow back-end with a generated city."""

import contextlib
import random
import re
import subprocess
import sys
import tempfile
from collections.abc import AsyncGenerator, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx2
import trio

from ..bootstrap.settings import LOOPBACK
from ..bootstrap.state import Membership, StateFolder
from ..cache.errors import ParcelmeshError
from .city import CITY_CENTRE, write_city
from .workloads import windows_around

BACKEND_DELAY_SECONDS = 0.2
QUERIES = 600
USERS = 8
DEVIATION_METRES = 400.0
WINDOW_METRES = 300.0
START_SECONDS = 90.0
STOP_SECONDS = 5.0
REQUEST_SECONDS = 60.0


@dataclass(slots=True)
class Summary:
    queries: int = 0
    hits: int = 0
    """Queries that were answered without the back-end."""
    local: int = 0
    peers: int = 0
    backend: int = 0
    backend_requests: int = 0
    """As the back-end counted them, the founder's first look included."""


class _Children:
    """Each child stops when its input closes, so none outlives even a demo that is killed."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery

    async def start(self, *arguments: str) -> str:
        """Run a command that serves, and return its URL once it does."""
        with trio.move_on_after(START_SECONDS):
            url: Any = await self._nursery.start(_run_child, arguments)
            return url
        raise ParcelmeshError(
            f"The demo's '{arguments[0]}' did not serve within {START_SECONDS:g} s; "
            "try again with fewer --peers."
        )


async def _run_child(
    arguments: Sequence[str], task_status: trio.TaskStatus[str] = trio.TASK_STATUS_IGNORED
) -> None:
    process = await trio.lowlevel.open_process(
        [sys.executable, "-P", "-m", "parcelmesh", *arguments, "--until-eof"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=True,  # Ctrl-C is for the demo, which then stops its children
    )
    assert process.stdin
    assert process.stdout
    try:
        said = ""
        while not (url := re.search(r"^\w+ +(http://\S+)\s", said, re.MULTILINE)):
            if not (chunk := await process.stdout.receive_some()):
                last_words = said.strip().rpartition("\n")[2]
                raise ParcelmeshError(last_words or "A process of the demo died; try again.")
            said += chunk.decode(errors="replace")
        task_status.started(url[1])
        async for _ in process.stdout:  # the demo goes on if a curious user kills a peer
            pass
    finally:
        with trio.CancelScope(shield=True):
            await process.stdin.aclose()
            with trio.move_on_after(STOP_SECONDS):
                await process.wait()
            process.kill()
            await process.wait()
            await process.stdout.aclose()


@dataclass(frozen=True, slots=True)
class Demo:
    backend_url: str
    gateway_urls: Sequence[str]
    layers: Sequence[str]
    client: httpx2.AsyncClient

    async def send_traffic(self, on_answer: Callable[[], None]) -> Summary:
        """Users look around the city centre, each time through a random peer."""
        rng = random.Random(0)
        windows = windows_around(
            CITY_CENTRE, deviation_metres=DEVIATION_METRES, side_metres=WINDOW_METRES, rng=rng
        )
        requests = (
            f"{rng.choice(self.gateway_urls)}/collections/{rng.choice(self.layers)}/items"
            f"?limit=10000&bbox={','.join(map(str, next(windows)))}"
            for _ in range(QUERIES)
        )
        summary = Summary()

        async def look_around() -> None:
            for url in requests:
                reply = await _get(self.client, url)
                origins = reply.json()["cache"]
                summary.queries += 1
                summary.hits += "; hit" in reply.headers["Cache-Status"]
                summary.local += origins["local"]
                summary.peers += origins["peers"]
                summary.backend += origins["backend"]
                on_answer()

        async with trio.open_nursery() as nursery:
            for _ in range(USERS):
                nursery.start_soon(look_around)
        counted = await _get(self.client, f"{self.backend_url}/status")
        summary.backend_requests = counted.json()["requests"]
        return summary


@contextlib.asynccontextmanager
async def open_demo(peers: int, topology: str, port: int | None) -> AsyncGenerator[Demo]:
    """Start the processes. The founder's gateway is at `port`, or at the usual first free one."""
    with tempfile.TemporaryDirectory(prefix="parcelmesh-demo-") as temporary:
        folder = Path(temporary)
        files = await trio.to_thread.run_sync(write_city, folder)

        def flags(number: int) -> list[str]:
            state, name = str(folder / f"peer-{number}"), f"demo-{number}"
            return ["--state", state, "--name", name, "--listen", f"{LOOPBACK}:0", "--no-mdns"]

        client = httpx2.AsyncClient(trust_env=False, timeout=REQUEST_SECONDS)
        async with client, trio.open_nursery() as nursery:
            children = _Children(nursery)
            slow = ["--port", "0", "--delay", str(BACKEND_DELAY_SECONDS)]
            backend = await children.start("backend", *map(str, files), *slow)
            chosen = ["--topology", topology, *([] if port is None else ["--port", str(port)])]
            named = ["--overlay-name", "generated city"]
            gateways = [await children.start("start", backend, *chosen, *named, *flags(1))]
            contact = (await _get(client, f"{gateways[0]}/status")).json()["addresses"][0]
            membership = StateFolder(folder / "peer-1").read(Membership)
            assert membership

            async def join(number: int, invite: str) -> None:
                where = ["--peer", contact, "--port", "0"]
                gateways.append(await children.start("join", invite, *where, *flags(number)))

            async with trio.open_nursery() as joiners:
                for number in range(2, peers + 1):
                    joiners.start_soon(join, number, membership.invite)
            yield Demo(backend, gateways, [file.name.partition(".")[0] for file in files], client)
            nursery.cancel_scope.cancel()


async def _get(client: httpx2.AsyncClient, url: str) -> httpx2.Response:
    try:
        reply = await client.get(url)
    except httpx2.HTTPError as error:
        raise ParcelmeshError(
            f"A process of the demo stopped answering ({type(error).__name__}); run it again."
        ) from error
    if reply.is_error:
        raise ParcelmeshError(reply.json()["description"])
    return reply
