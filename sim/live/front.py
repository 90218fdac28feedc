"""Starting a live simulation, and the page in front of it."""

import contextlib
import math
import secrets
import threading
from collections.abc import AsyncGenerator
from dataclasses import dataclass
from functools import partial

import trio
from msgspec.structs import replace
from starlette.requests import empty_receive
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ...bootstrap.memory import TOKEN_BYTES
from ...cache.errors import UnavailableError
from ...gateway.actions import with_actions
from ...gateway.hosts import KnownHosts
from ...gateway.page.serving import with_page
from ...gateway.page.view import Sight, View, control_action
from ...gateway.replies import failure_reply
from ..datasets import load
from ..determinism import run_virtually
from ..results import Sample
from ..scenario import Scenario
from ..simulation import collecting_rarely
from .pacing import Pacer, Reply
from .panel import Panel
from .world import World

STOP_SECONDS = 3.0  # then its thread is left to end with the process


@dataclass(frozen=True, slots=True)
class Live:
    app: ASGIApp
    token: str
    total: Sample
    """Of the simulated users' queries so far."""


@contextlib.asynccontextmanager
async def open_live(scenario: Scenario, pause_at: float = math.inf) -> AsyncGenerator[Live]:
    """A wrong answer ends the block with an error, as it ends any simulation."""
    pacer, started, ended = Pacer(pause_at), Reply[World](), threading.Event()

    async def simulate() -> None:
        async with trio.open_nursery() as background:
            world = World(scenario, load(scenario.data, scenario.seed), background)
            await world.start()
            started.give(world)
            await pacer.run()
            background.cancel_scope.cancel()

    def in_thread() -> None:
        try:
            with collecting_rarely():
                run_virtually(simulate, scenario.seed)
        finally:
            ended.set()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(partial(trio.to_thread.run_sync, in_thread, abandon_on_cancel=True))
        try:
            world, token = await started.wait(), secrets.token_hex(TOKEN_BYTES)
            yield Live(_app_of(world, pacer, token), token, world.total)
        finally:
            pacer.is_stopped = True
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(ended.wait, STOP_SECONDS)
        nursery.cancel_scope.cancel()


def _app_of(world: World, pacer: Pacer, token: str) -> ASGIApp:
    """The sockets, the files and the guards keep real time, and never wait for the simulation."""
    panel = Panel(world, pacer)

    async def view(sight: Sight) -> View:
        return replace(await pacer.look(partial(world.view, sight)), controls=panel.listed())

    async def ask_watched_peer(scope: Scope, receive: Receive, send: Send) -> None:
        reply: list[Message] = []

        async def keep(message: Message) -> None:
            reply.append(message)

        scope = {**scope, "arrived_at": None}  # That is by the other clock.
        try:
            await pacer.visit(lambda: world.gateway(scope, empty_receive, keep))
        except UnavailableError as refusal:
            return await failure_reply(refusal)(scope, receive, send)
        for message in reply:
            await send(message)

    app = with_actions([control_action(panel)], token, with_page(view, ask_watched_peer))
    return KnownHosts((), app)
