"""The demo's peers, as they come and go."""

import itertools
import secrets
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import httpx2
import trio

from ...bootstrap.memory import TOKEN_BYTES
from ...bootstrap.settings import LOOPBACK
from ...bootstrap.state import Membership, StateFolder, Token
from ...cache.errors import NotFoundError, RequestError, UnavailableError
from .processes import Child, fetch, start_child

MAX_PEERS = 32
MAX_CONTACTS = 3  # for a joiner, in case one is killed meanwhile


@dataclass(frozen=True, slots=True)
class Member:
    id: str
    address: str
    """Where other peers reach it."""
    folder: Path
    child: Child


class Crew:
    def __init__(self, folder: Path, client: httpx2.AsyncClient, nursery: trio.Nursery) -> None:
        self.token = secrets.token_hex(TOKEN_BYTES)
        """They all have the same, so one page can act through any."""
        self._folder = folder
        self._client = client
        self._nursery = nursery
        self._numbers = itertools.count(1)
        self._members: list[Member] = []
        self._joining = 0
        self._invite = ""

    def living(self) -> Sequence[Member]:
        """The watched one first. Never empty."""
        self._members = [member for member in self._members if member.child.is_running]
        if not self._members:
            raise UnavailableError("All the demo's peers have ended; run it again.")
        return tuple(self._members)

    async def found(self, source: str, *flags: str) -> None:
        founder = await self._start("start", source, *flags)
        membership = StateFolder(founder.folder).read(Membership)
        assert membership
        self._invite = membership.invite

    async def add(self) -> None:
        """Returns once it has ground and serves."""
        living = self.living()
        if len(living) + self._joining >= MAX_PEERS:
            raise RequestError(f"The demo runs at most {MAX_PEERS} peers; kill one first.")
        contacts = [f"--peer={member.address}" for member in living[:MAX_CONTACTS]]
        self._joining += 1
        try:
            await self._start("join", self._invite, *contacts, "--port", "0")
        finally:
            self._joining -= 1

    async def kill(self, peer: str) -> None:
        """With no goodbye, as if its power had gone."""
        member = self._member(peer)
        if len(self._members) == 1:
            raise RequestError("That is the demo's last peer; add another first.")
        self._members.remove(member)
        member.child.process.kill()
        await member.child.process.wait()
        await trio.to_thread.run_sync(partial(shutil.rmtree, member.folder, ignore_errors=True))

    def watch(self, peer: str) -> None:
        member = self._member(peer)
        self._members.sort(key=lambda other: other is not member)

    def _member(self, peer: str) -> Member:
        for member in self.living():
            if member.id == peer:
                return member
        raise NotFoundError("That is none of the demo's running peers; choose another.")

    async def _start(self, *arguments: str) -> Member:
        number = next(self._numbers)
        folder = self._folder / f"peer-{number}"
        folder.mkdir()
        await trio.to_thread.run_sync(StateFolder(folder).write, Token(self.token))
        flags = ["--state", str(folder), "--name", f"demo-{number}", "--listen", f"{LOOPBACK}:0"]
        child = await start_child(self._nursery, *arguments, *flags, "--no-mdns")
        try:
            status = (await fetch(self._client, f"{child.url}/status")).json()
        except BaseException:
            child.process.kill()  # or a peer would run that the page cannot kill
            raise
        member = Member(status["id"], status["addresses"][0], folder, child)
        self._members.append(member)
        return member
