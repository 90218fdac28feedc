"""`doctor` on loopback, and what it makes of calls that only a LAN could give."""

import json

import pytest
import trio

from parcelmesh.bootstrap.doctor import calling
from parcelmesh.bootstrap.doctor.calling import Call, Lead
from parcelmesh.bootstrap.doctor.examination import Visit, examine
from parcelmesh.bootstrap.doctor.findings import Case
from parcelmesh.bootstrap.doctor.meeting import judge_calls
from parcelmesh.bootstrap.meeting.invite import Invite
from parcelmesh.bootstrap.peer import start_overlay
from parcelmesh.bootstrap.settings import Settings, settings_from
from parcelmesh.overlay.transport.interface import Address, DialError, StrangerError
from support.local_peers import on_loopback, write_layer
from support.world import scatter

THERE = Address("10.0.0.2", 7900)


@pytest.fixture(autouse=True)
def _no_multicast(monkeypatch):
    monkeypatch.delattr(calling, "open_mdns")


async def problems(invite=None, **options):
    found, options = [], {"mdns": False, "listen": "127.0.0.1:0", "port": 0} | options
    await examine(Visit(settings_from(options), invite and str(invite), None, 0), found.append)
    return {each.topic: each.text for each in found if each.verdict == "problem"}


async def test_a_wrong_invite_and_a_lost_file_are_named_and_nothing_is_mended(tmp_path, command):
    file, state = write_layer(tmp_path, scatter(0, 5)), tmp_path / "state"
    async with start_overlay(file, on_loopback(state)) as peer:
        address = str(peer.addresses[0])
        assert await problems(peer.overlay.invite, peers=[address]) == {}
        assert "another invite" in (await problems(Invite.generate(), peers=[address]))["Invite"]
        assert "holds another" in (await problems(Invite.generate(), state=state))["Invite"]
        found = []
        await examine(Visit(settings_from({"state": state}), "TYPO", None, 0), found.append)
        mistyped, own = (each.text for each in found if each.topic == "Invite")
        assert "has 4" in mistyped
        assert own.startswith("The one in the state folder")
        # It learns from the running peer that mDNS is off.
        flags = ["--json", "--state", state, "--listen", "127.0.0.1:0"]
        lines = (await trio.to_thread.run_sync(command, "doctor", *flags)).splitlines()
        assert peer.url in json.loads(lines[0])["text"]
    (state / "peer.sqlite").write_text("damaged")
    await trio.Path(file).unlink()
    before = {path: path.read_bytes() for path in state.iterdir()}
    assert file in (await problems(state=state))["Back-end"]
    assert {path: path.read_bytes() for path in state.iterdir()} == before


def failed(source, error):
    return Call(Lead(source, (THERE,)), failures={THERE: error("It failed; mend it.")})


ANSWERED = Call(Lead("mDNS", (Address("10.0.0.3", 7900),)), ("id", Address("10.0.0.3", 7900)))


@pytest.mark.parametrize(
    ("has_invite", "calls", "verdicts"),
    [
        (True, [], ["problem"]),
        (False, [], []),
        (False, [failed("--peer", StrangerError)], ["ok"]),
        (True, [failed("--peer", DialError)], ["problem"]),
        (True, [ANSWERED, failed("--peer", DialError)], ["ok", "warning"]),
        (True, [ANSWERED, failed("the roster", DialError)], ["ok", "problem"]),
        (True, [ANSWERED, failed("the last run", DialError)], ["ok"]),
    ],
)
def test_only_a_member_that_should_answer_is_a_problem(has_invite, calls, verdicts):
    case = Case(Settings(), Invite.generate() if has_invite else None)
    assert [each.verdict for each in judge_calls(case, [], calls)] == verdicts
