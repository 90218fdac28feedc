"""Running one supervised peer, on this machine or through the operator's commands."""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import trio

STOP_SECONDS = 10.0  # then a process is killed
STOP_COMMAND_SECONDS = 120.0


@dataclass(frozen=True, slots=True)
class Launcher:
    invite: str = field(repr=False)
    environment: Mapping[str, str] = field(repr=False)
    join_flags: Sequence[str]
    start_command: str | None
    stop_command: str | None

    async def run(self, name: str, contacts: Sequence[str]) -> str:
        """Returns how the peer ended, if it does by itself. Cancelling retires it."""
        # There, the invite shows in no list of processes, and no shell reads it as code.
        environment = {
            **self.environment,
            "PARCELMESH_INVITE": self.invite,
            "PARCELMESH_NAME": name,
            "PARCELMESH_PEER": contacts[0],
        }
        try:
            if self.start_command is None:
                return await self._run_here(name, contacts, environment)
            return await self._run_commands(self.start_command, name, environment)
        except OSError as error:
            return f"it could not be run ({error.strerror})"

    async def _run_here(
        self, name: str, contacts: Sequence[str], environment: Mapping[str, str]
    ) -> str:
        with tempfile.TemporaryDirectory(prefix="parcelmesh-", ignore_cleanup_errors=True) as state:
            command = [sys.executable, "-P", "-m", "parcelmesh", "join", "--no-persist", "--port=0"]
            command += [*self.join_flags, *(f"--peer={contact}" for contact in contacts)]
            command += [f"--state={state}", f"--name={name}", "--until-eof"]
            return f"it ended with status {await _run(command, environment)}"

    async def _run_commands(self, start: str, name: str, environment: Mapping[str, str]) -> str:
        try:
            status = await _run(start, environment)
            if status == 0 and self.stop_command:
                await trio.sleep_forever()  # The peer runs elsewhere, and the roster tells of it.
            return f"the start command ended with status {status}"
        finally:
            if self.stop_command:
                status = None
                with trio.move_on_after(STOP_COMMAND_SECONDS, shield=True):
                    status = await _run(self.stop_command, environment)
                if status != 0:
                    print(f"The stop command failed for {name}; end it by hand.", file=sys.stderr)


async def _run(command: str | Sequence[str], environment: Mapping[str, str]) -> int:
    """A text is the operator's, for the shell. A list is a peer that leaves when its input ends."""
    is_text = isinstance(command, str)
    process = await trio.lowlevel.open_process(
        command,
        shell=is_text,
        env=environment,
        stdin=subprocess.DEVNULL if is_text else subprocess.PIPE,
        stdout=subprocess.DEVNULL,  # A peer prints the invite there.
        start_new_session=True,  # Ctrl-C is for the supervisor, which then retires its peers.
    )
    try:
        return await process.wait()
    finally:
        with trio.CancelScope(shield=True):
            if process.stdin:
                await process.stdin.aclose()
            else:
                _signal_group(process, kill=False)
            with trio.move_on_after(STOP_SECONDS):
                await process.wait()
            _signal_group(process, kill=True)
            await process.wait()


def _signal_group(process: trio.Process, *, kill: bool) -> None:
    if process.poll() is not None:
        return  # Its number may be another's by now.
    if sys.platform == "win32":
        process.kill()
    else:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL if kill else signal.SIGTERM)
