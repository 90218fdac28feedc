"""`supervise`."""

import math
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import urlsplit

import trio

from ...bootstrap.client.local_peer import Gateway, Whereabouts, folder_with_invite
from ...bootstrap.client.reported import PeerReport, Report, report_of
from ...bootstrap.state import Running, StateError, StateFolder
from ...cache.errors import ParcelmeshError, RequestError
from ..running import Lifetime, run
from ..terminal import printable
from .launching import Launcher
from .scaling import Limits, Order, Reading, Scaler

SAMPLE_SECONDS = 1.0
MAX_CONTACTS = 4


def run_supervise(
    limits: Limits,
    peer: Whereabouts,
    environment: Mapping[str, str],
    join_flags: Sequence[str],
    start_command: str | None,
    stop_command: str | None,
) -> None:
    if limits.least > limits.most:
        raise RequestError("--min is above --max; lower the one, or raise the other.")
    if not (0 < limits.load < math.inf and 0 <= limits.cool_down_seconds < math.inf):
        raise RequestError("--load or --cool-down is out of range; give each a number above 0.")
    if start_command is None and stop_command is not None:
        raise RequestError("--stop-command ends what --start-command began; give that too.")
    if start_command is not None and join_flags:
        raise RequestError("Flags for 'join' do not reach --start-command; write them into it.")
    gateway = peer.find()
    status = report_of(gateway)
    launcher = Launcher(
        _invite_of(gateway, status), environment, join_flags, start_command, stop_command
    )

    async def command(lifetime: Lifetime) -> None:
        _say(f"Keeping {limits.least} to {limits.most} peers, by the load that {gateway.url} sees.")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_Supervisor(gateway, status, limits, launcher, nursery).run)
            await lifetime.serve()
            _say("Retiring the supervised peers.")
            nursery.cancel_scope.cancel()

    run(command)


class _Supervisor:
    def __init__(
        self,
        gateway: Gateway,
        status: Report,
        limits: Limits,
        launcher: Launcher,
        nursery: trio.Nursery,
    ) -> None:
        self._gateway = gateway
        self._status = status
        self._launcher = launcher
        self._nursery = nursery
        self._scaler = Scaler(limits, f"supervised-{secrets.token_hex(3)}")
        self._scopes: dict[str, trio.CancelScope] = {}
        self._ended: dict[str, str] = {}
        self._is_blind = False

    async def run(self) -> None:
        while True:
            readings = await self._sample()
            ended, self._ended = self._ended, {}
            for order in self._scaler.step(trio.current_time(), readings, ended):
                self._obey(order)
            await trio.sleep(SAMPLE_SECONDS)

    async def _sample(self) -> list[Reading] | None:
        try:
            status = await trio.to_thread.run_sync(report_of, self._gateway, abandon_on_cancel=True)
        except ParcelmeshError:
            status = None
        was_blind, self._is_blind = self._is_blind, status is None or status.id != self._status.id
        if status is None or self._is_blind:
            if not was_blind:
                _say(f"The peer at {self._gateway.url} is gone; the number stays until it is back.")
            return None
        known = {peer.name for peer in self._status.peers}
        self._status = status
        living = [peer for peer in status.peers if peer.state != "dead"]
        for peer in living:
            if peer.name in self._scopes and peer.name not in known:
                _say(f"{peer.name} has joined.")
        return list(map(_reading_of, living))

    def _obey(self, order: Order) -> None:
        if order.action == "start":
            _say(f"Starting {order.name}: {order.reason}.")
            scope = self._scopes[order.name] = trio.CancelScope()
            self._nursery.start_soon(self._run_peer, order.name, scope)
        elif self._scaler.has_succeeded:
            _say(f"Stopping {order.name}: {order.reason}.")
            self._scopes.pop(order.name).cancel()
        else:
            raise ParcelmeshError(
                f"The first peer failed: {order.reason}; "
                "check the flags for 'join', or that --start-command passes it PARCELMESH_NAME."
            )

    async def _run_peer(self, name: str, scope: trio.CancelScope) -> None:
        status = self._status
        others = (peer.addresses[:1] for peer in status.peers if peer.state == "alive")
        contacts = dict.fromkeys([*status.addresses[:1], *(one for each in others for one in each)])
        with scope:
            how = await self._launcher.run(name, list(contacts)[:MAX_CONTACTS])
            self._ended[name] = how


def _reading_of(peer: PeerReport) -> Reading:
    load = peer.indicator if peer.requests is None else peer.requests
    return Reading(peer.name, load, peer.wants_help)


def _invite_of(gateway: Gateway, status: Report) -> str:
    """The folder must name this gateway in turn, or any server could have peers sent to it."""
    folder = Path(status.folder)
    running = StateFolder(folder).read(Running)
    if running is None or (running.id, running.port) != (status.id, urlsplit(gateway.url).port):
        raise StateError(
            f"The invite of the peer at {gateway.url} cannot be read from its state folder; "
            "run this as the user who started that peer."
        )
    return folder_with_invite(folder)[1]


def _say(sentence: str) -> None:
    print(printable(sentence), flush=True)
