"""The demo's child processes."""

import re
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import httpx2
import trio

from ...cache.errors import ParcelmeshError, error_for_status

START_SECONDS = 90.0
STOP_SECONDS = 5.0


class SilentError(ParcelmeshError):
    status = 503

    def __init__(self, cause: httpx2.HTTPError) -> None:
        kind = type(cause).__name__
        super().__init__(f"A process of the demo stopped answering ({kind}); run it again.")


@dataclass(frozen=True, slots=True)
class Child:
    url: str
    process: trio.Process

    @property
    def is_running(self) -> bool:
        return self.process.poll() is None


async def start_child(nursery: trio.Nursery, *arguments: str) -> Child:
    """Run a command that serves, and return once it does.

    It stops when its input closes, so it outlives neither the nursery nor a demo that is killed.
    """
    with trio.move_on_after(START_SECONDS):
        child: Any = await nursery.start(_run_child, arguments)
        return child
    raise ParcelmeshError(
        f"The demo's '{arguments[0]}' did not serve within {START_SECONDS:g} s; "
        "try again with fewer peers."
    )


async def _run_child(
    arguments: Sequence[str], task_status: trio.TaskStatus[Child] = trio.TASK_STATUS_IGNORED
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
        task_status.started(Child(url[1], process))
        async for _ in process.stdout:  # the demo goes on if a peer is killed
            pass
    finally:
        with trio.CancelScope(shield=True):
            await process.stdin.aclose()
            with trio.move_on_after(STOP_SECONDS):
                await process.wait()
            process.kill()
            await process.wait()
            await process.stdout.aclose()


async def fetch(client: httpx2.AsyncClient, url: str) -> httpx2.Response:
    """A child's reply, if it is no error."""
    try:
        reply = await client.get(url)
    except httpx2.HTTPError as error:
        raise SilentError(error) from error
    if reply.is_error:
        raise error_for_status(reply.status_code, reply.json()["description"])
    return reply
