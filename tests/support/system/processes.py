"""Child processes that never outlive their test."""

import os
import re
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

PATIENCE_SECONDS = 60  # turns a hang into a failure; nothing is timed by it
POLL_SECONDS = 0.02
REPORTED_CHARACTERS = 4000


def run(*command, seconds=PATIENCE_SECONDS, **options):
    """The output of a command that has to succeed."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=seconds, **options)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout}{done.stderr}"
    return done.stdout


def wait_until(condition, what):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Waited {PATIENCE_SECONDS} s in vain for {what}."
        time.sleep(POLL_SECONDS)
    return value


class Process:
    """A running command. Both of its output streams go to the file `log`."""

    def __init__(self, popen, log):
        self._popen = popen
        self.id = popen.pid
        self.log = log

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    def wait_for_output(self, pattern):
        def found():
            running = self._popen.poll() is None
            match = re.search(pattern, self.output)
            assert match or running, f"{self.log.stem} ended early:\n{self.output}"
            return match

        return wait_until(found, f"{self.log.stem} to print {pattern!r}")

    def send(self, signal_number):
        self._popen.send_signal(signal_number)

    def wait(self, seconds=PATIENCE_SECONDS):
        return self._popen.wait(seconds)


@contextmanager
def open_process(command, log, *, user=None, **options):
    """Kills the process and its children at the end. The kernel kills it if pytest dies first."""
    identity = ["--reuid", user, "--regid", user, "--clear-groups"] if user else []
    with log.open("wb") as sink:
        popen = subprocess.Popen(
            ["setpriv", *identity, "--pdeathsig", "KILL", *map(str, command)],
            stdin=subprocess.DEVNULL,
            stdout=sink,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            **options,
        )
    process = Process(popen, log)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(popen.pid, signal.SIGKILL)
        popen.wait()
        # pytest shows what a teardown prints only for a test that failed.
        print(f"--- {log}\n{process.output[-REPORTED_CHARACTERS:]}")
