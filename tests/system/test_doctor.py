"""`doctor` on a LAN where each host has something else wrong with it."""

import json
import shutil
import signal
import socket

from parcelmesh.bootstrap.meeting.invite import Invite
from support.local_peers import write_layer
from support.system.peers import PARCELMESH, PeerProcess
from support.system.prerequisites import require
from support.system.processes import run
from support.world import scatter

PEER_PORT = 7900


def drop(host, match):
    require(shutil.which("nft"), "nftables")
    chain = f"chain input {{ type filter hook input priority 0; {match} drop; }}"
    rules = f"table ip fault {{\n{chain}\n}}"
    run("ip", "netns", "exec", host.namespace, "nft", "-f", "-", input=rules)


def doctor(host, *arguments):
    return host.start(PARCELMESH, "doctor", "--json", *arguments)


def findings(process):
    """The texts by verdict and topic, once the exit status has been held against them."""
    status, found = process.wait(), {}
    for each in map(json.loads, process.output.splitlines()):
        assert each["verdict"] == "ok" or ";" in each["text"], "a finding has no remedy"
        key = each["verdict"], each["topic"]
        found[key] = found.get(key, "") + each["text"]
    assert status == bool(problems(found))
    return found


def problems(found):
    return {topic for verdict, topic in found if verdict == "problem"}


def test_each_fault_is_named(lan, tmp_path):
    server, founder, well, deaf, walled, lost, crowded, unplugged = (
        lan.add_host(name)
        for name in ("server", "founder", "well", "deaf", "walled", "lost", "crowded", "unplugged")
    )
    file = write_layer(tmp_path, scatter(0, 10))
    backend = server.start(PARCELMESH, "backend", file, "--host", server.address)
    url = backend.wait_for_output(r"(http://\S+)\s")[1]
    peer = PeerProcess(founder, "start", url, "--no-persist")
    invite, address = peer.invite(), f"{founder.address}:{PEER_PORT}"
    drop(deaf, "ip daddr 224.0.0.0/4 drop; udp sport 5353")
    drop(founder, f"ip saddr {walled.address} tcp dport {PEER_PORT}")
    unplugged.set_interface("down")

    patiently, briefly = ("--wait", 40), ("--wait", 1)
    doctors = doctor(well, invite, *patiently), doctor(walled, invite, *patiently)
    doctors += (doctor(deaf, invite, *briefly),)
    healthy, firewalled, unheard = map(findings, doctors)
    assert {verdict for verdict, _ in healthy} == {"ok"}
    assert address in healthy["ok", "Members"]
    assert url in healthy["ok", "Back-end"]
    assert problems(firewalled) == {"Members"}
    assert ("ok", "Multicast") in firewalled
    assert f"let TCP port {PEER_PORT} in" in firewalled["problem", "Members"]
    assert problems(unheard) == {"Members"}
    assert "multicast is filtered" in unheard["warning", "Multicast"]

    doctors = (
        doctor(deaf, invite, "--peer", address, *briefly),
        doctor(lost, Invite.generate(), *patiently),
    )
    filtered, stranger = map(findings, doctors)
    assert not problems(filtered)
    assert f"{address} runs, but mDNS does not show it" in filtered["warning", "Multicast"]
    assert problems(stranger) == {"Invite"}
    assert Invite.parse(invite).fingerprint in stranger["problem", "Invite"]

    backend.send(signal.SIGTERM)
    backend.wait()
    with crowded.call(socket.create_server, ("0.0.0.0", 7999)):
        doctors = (
            doctor(crowded, invite[:-1], "--no-mdns", "--listen", "0.0.0.0:7999"),
            doctor(founder, "--no-mdns", "--state", founder.home / "state"),
            doctor(unplugged, "--no-mdns"),
        )
        taken, cut_off, alone = map(findings, doctors)
    assert problems(taken) == {"Invite", "Ports"}
    assert problems(cut_off) == {"Back-end"}
    assert peer.url in cut_off["ok", "Peer"]
    assert problems(alone) == {"Interfaces"}

    assert len(peer.status()["peers"]) == 1, "a doctor has joined"
    assert [path.suffix for path in well.home.iterdir()] == [".log"]
