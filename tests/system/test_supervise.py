"""`supervise`, with real peer processes."""

import json
import os
import shlex
import signal
from pathlib import Path

import pytest

from support.system.peers import PARCELMESH, PeerProcess
from support.system.processes import wait_until
from support.world import TOWN, scatter

FLAGS = ["--no-mdns", "--listen", "127.0.0.1:0"]


@pytest.fixture
def founder(lan, tmp_path):
    path = tmp_path / "things.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": scatter(0, 50)}))
    # With no indicator, only the request rates can show the load.
    flags = [*FLAGS, "--max-age", "0.01s", "--indicator", "none"]
    return PeerProcess(lan.add_host("server"), "start", path, *flags)


def supervise(founder, *arguments):
    port = founder.url.rpartition(":")[2]
    command = [PARCELMESH, "supervise", "--port", port, *arguments]
    return founder.host.start(*command, TMPDIR=str(founder.host.home))


def supervised(founder):
    living = (peer["name"] for peer in founder.status()["peers"] if peer["state"] == "alive")
    return {name for name in living if name.startswith("supervised-")}


def children_of(process):
    threads = Path(f"/proc/{process.id}/task").iterdir()
    return [int(child) for each in threads for child in (each / "children").read_text().split()]


def test_peers_are_replaced_added_under_load_and_retired_after_it(founder):
    limits = ["--min", "1", "--max", "2", "--load", "4", "--cool-down", "1"]
    supervisor = supervise(founder, *limits, "--", *FLAGS)
    first = wait_until(lambda: supervised(founder), "the first peer")
    [child] = children_of(supervisor)
    assert founder.invite() not in Path(f"/proc/{child}/cmdline").read_text()
    supervisor.wait_for_output("has joined")
    os.kill(child, signal.SIGKILL)
    wait_until(lambda: supervised(founder) - first, "its replacement")

    def ask_until_two():
        founder.ask("things", TOWN)
        return len(supervised(founder) - first) == 2

    wait_until(ask_until_two, "a second peer")
    wait_until(lambda: len(supervised(founder)) == 1, "one to be retired")

    supervisor.send(signal.SIGINT)
    assert supervisor.wait() == 0
    wait_until(lambda: len(founder.living()) == 1, "the founder to be alone")
    assert not list(founder.host.home.glob("parcelmesh-*"))
    assert founder.invite() not in supervisor.output


def test_the_operators_commands_start_and_stop_a_peer(founder):
    join = f"{shlex.quote(str(PARCELMESH))} join {shlex.join(FLAGS)} --state remote"
    names = '--name "$PARCELMESH_NAME" --peer "$PARCELMESH_PEER"'
    start = f'{join} {names} & echo $! > "$PARCELMESH_NAME.pid"'
    stop = 'kill "$(cat "$PARCELMESH_NAME.pid")"'
    commands = ["--start-command", start, "--stop-command", stop]
    supervisor = supervise(founder, "--min", "1", "--max", "1", *commands)
    try:
        wait_until(lambda: supervised(founder), "the peer")
    finally:
        supervisor.send(signal.SIGTERM)
        assert supervisor.wait() == 0
    wait_until(lambda: len(founder.living()) == 1, "the peer to leave")
    assert supervisor.output.count("Starting") == 1


def test_a_start_command_that_fails_is_reported(founder):
    supervisor = supervise(founder, "--min", "1", "--max", "1", "--start-command", "exit 7")
    assert supervisor.wait() == 1
    assert "The first peer failed: the start command ended with status 7" in supervisor.output
