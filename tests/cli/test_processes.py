"""What only a process of its own can show."""

import contextlib
import itertools
import os
import re
import signal
import socket
import subprocess
import sys

import pytest
import trio

from parcelmesh.bootstrap.state import Running
from support.local_peers import eventually, write_layer
from support.world import scatter

PATIENCE_SECONDS = 120


@contextlib.contextmanager
def running(*arguments, **environment):
    command = [sys.executable, "-m", "parcelmesh", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | environment, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def listens(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", int(port))) == 0


def test_quick_commands_load_no_heavy_library():
    code = "import sys, parcelmesh.cli.main, parcelmesh.cli.program\n"
    code += "import parcelmesh.cli.peers.status, parcelmesh.cli.layers.query\n"
    code += "parcelmesh.query, parcelmesh.ParcelmeshError\n"
    code += "print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "trio", "httpx2", "cryptography", "filelock", "prometheus_client"} & set(
        loaded
    )


def test_the_list_of_commands_loads_only_what_describes_them():
    code = "import sys, parcelmesh.cli.program; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"msgspec", "http.client", "rich"} & set(loaded)


def test_the_collector_starts_late_and_then_runs_as_usual():
    code = """
import gc, parcelmesh.cli.main as cli
def runs(): return sum(each["collections"] for each in gc.get_stats())
with cli.sparing_collector():
    for count in 20_000, cli.OBJECTS_BEFORE_FIRST_COLLECTION + 50_000:
        before, kept = runs(), [[] for _ in range(count)]
        print(runs() - before)
"""
    early, late = map(int, subprocess.check_output([sys.executable, "-c", code]).split())
    assert early == 0
    assert late > 10


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot send these signals")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_start_serves_when_it_says_so_and_leaves_cleanly(tmp_path, stop):
    file, state = write_layer(tmp_path, scatter(0, 10)), tmp_path / "state"
    flags = ["--state", state, "--port", 0, "--listen", "127.0.0.1:0", "--no-mdns"]
    with running("start", file, *flags) as peer:
        assert listens(re.search(r"http://127.0.0.1:(\d+)", peer.stdout.readline())[1])
        peer.send_signal(stop)
        assert peer.wait(PATIENCE_SECONDS) == 0
        assert peer.stderr.read() == ""
    assert not (state / Running.file).exists()


def test_demo_saves_requests_and_its_processes_end_even_if_it_is_killed(tmp_path):
    stray = {"PARCELMESH_MEMORY": "lots", "PARCELMESH_AUTH_BEARER": "for another back-end"}
    with running("demo", "--peers", 2, "--port", 0, TMPDIR=str(tmp_path), **stray) as demo:
        said = "".join(itertools.takewhile(lambda line: "Ctrl-C" not in line, demo.stdout))
        ports = re.findall(r"http://127.0.0.1:(\d+)", said)
        assert [listens(port) for port in ports] == [True] * 3, said
    assert "generated" in said
    saved, queries, counted = map(int, re.search(r"saved +(\d+) of (\d+).* (\d+)", said).groups())
    assert 0 < counted == queries - saved
    trio.run(eventually, lambda: not any(map(listens, ports)))
