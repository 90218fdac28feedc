"""Taking a state folder and ports that no other peer on this machine has."""

import contextlib
import errno
import os
import socket
import stat
from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from typing import TypeVar

import filelock

from ..cache.errors import ParcelmeshError
from .state import Key, StateError, StateFolder

LOCK_FILE = "lock"
MAX_PORTS_TRIED = 64

_Opened = TypeVar("_Opened")


@contextlib.contextmanager
def claim_folder(choices: Iterable[StateFolder], *, refusal: str) -> Generator[StateFolder]:
    """Hold the first folder that is free. The system lets go of it if the process dies."""
    for folder in choices:
        lock = filelock.FileLock(folder.path / LOCK_FILE, timeout=0, mode=0o600)
        try:
            _make_private(folder)
            lock.acquire()
        except filelock.Timeout:
            continue
        except OSError as error:
            raise folder.unusable(error) from error
        try:
            yield folder
        finally:
            lock.release()
        return
    raise StateError(refusal)


def _make_private(folder: StateFolder) -> None:
    folder.path.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
    names = {path.name for path in folder.path.iterdir()}
    # A folder that is in other use, such as /tmp, keeps its mode; each file is private anyway.
    if names <= {LOCK_FILE} or (Key.file in names and all(map(_is_state_file, names))):
        folder.path.chmod(stat.S_IRWXU)


def _is_state_file(name: str) -> bool:
    return name == LOCK_FILE or name.endswith(".json") or ".sqlite" in name


def is_taken(host: str, port: int) -> bool:
    """Whether something listens there. Any other trouble is left for the real listener to name."""
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            if os.name == "posix":  # on Windows this option would take a port that is in use
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((host, port))
    except OSError as error:
        return error.errno == errno.EADDRINUSE
    return False


def require_free(host: str, port: int | None, flag: str) -> None:
    """Refuse a port before any slow work, and before an overlay has made room for this peer."""
    if port and is_taken(host, port):
        raise ParcelmeshError(
            f"Port {port} on {host} is in use; stop what listens there, "
            f"or choose another with {flag}."
        )


async def listen_from(
    stack: AsyncExitStack,
    listener: Callable[[int], AbstractAsyncContextManager[_Opened]],
    host: str,
    chosen: int | None,
    default: int,
) -> _Opened:
    """Enter the listener at the chosen port; with none, at the first free one from `default`."""
    if chosen is not None:
        return await stack.enter_async_context(listener(chosen))
    for port in range(default, default + MAX_PORTS_TRIED):
        if is_taken(host, port):
            continue
        try:
            return await stack.enter_async_context(listener(port))
        except ParcelmeshError:
            if not is_taken(host, port):  # otherwise a peer that started with us was quicker
                raise
    return await stack.enter_async_context(listener(0))
