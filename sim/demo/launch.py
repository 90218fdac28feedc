"""Starting the whole demo."""

import contextlib
import tempfile
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx2
import trio

from ..city import write_city
from .crew import Crew
from .processes import start_child
from .traffic import Traffic
from .uplink import Uplink

BACKEND_DELAY_SECONDS = 0.2
MAX_AGE_SECONDS = 120
"""Short, so that a visitor sees data expire, and go stale while the uplink is cut."""
REQUEST_SECONDS = 60.0


@dataclass(frozen=True, slots=True)
class Demo:
    backend_url: str
    layers: Sequence[str]
    crew: Crew
    uplink: Uplink
    traffic: Traffic
    client: httpx2.AsyncClient


@contextlib.asynccontextmanager
async def open_demo(peers: int, topology: str, port: int | None) -> AsyncGenerator[Demo]:
    """The founder's gateway is at `port`, or at the usual first free one."""
    with tempfile.TemporaryDirectory(prefix="parcelmesh-demo-") as temporary:
        folder = Path(temporary)
        files = await trio.to_thread.run_sync(write_city, folder)
        layers = [file.name.partition(".")[0] for file in files]
        client = httpx2.AsyncClient(trust_env=False, timeout=REQUEST_SECONDS)
        async with client, trio.open_nursery() as nursery:
            slow = ["--port", "0", "--delay", str(BACKEND_DELAY_SECONDS)]
            backend = await start_child(nursery, "backend", *map(str, files), *slow)
            uplink, crew = Uplink(backend.url), Crew(folder, client, nursery)
            flags = ["--topology", topology, "--overlay-name", "generated city"]
            flags += ["--max-age", str(MAX_AGE_SECONDS)]
            flags += [] if port is None else ["--port", str(port)]
            source: Any = await nursery.start(uplink.run)
            await crew.found(source, *flags)
            async with trio.open_nursery() as joiners:
                for _ in range(peers - 1):
                    joiners.start_soon(crew.add)
            traffic = Traffic(crew, layers, backend.url, client)
            yield Demo(backend.url, layers, crew, uplink, traffic, client)
            nursery.cancel_scope.cancel()
