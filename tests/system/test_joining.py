"""Finding an overlay on a LAN, and failing to."""

import json

import pytest

from support.system.peers import PARCELMESH, PeerProcess, wait_for_roster

WINDOW = (0, 0, 2, 2)


@pytest.fixture
def wells(tmp_path):
    """A file with one feature inside `WINDOW` and one outside."""
    features = [
        {"type": "Feature", "id": n, "geometry": {"type": "Point", "coordinates": [n, n]}}
        | {"properties": {}}
        for n in (1, 3)
    ]
    path = tmp_path / "wells.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def found_overlay(lan, wells, name, *flags):
    return PeerProcess(lan.add_host(name), "start", wells, "--overlay-name", name, *flags)


def refusal(host, *arguments):
    """The one line that a command prints when it fails."""
    (sentence,) = host.run(PARCELMESH, *arguments, status=1).strip().splitlines()
    return sentence


def test_discover_lists_what_is_advertised_and_no_secret(lan, wells):
    founders = [found_overlay(lan, wells, name) for name in ("survey", "harbour")]
    found_overlay(lan, wells, "unlisted", "--no-mdns")
    listing = lan.add_host("visitor").run(PARCELMESH, "discover")
    assert "survey" in listing
    assert "harbour" in listing
    assert "unlisted" not in listing
    assert not any(founder.invite() in listing for founder in founders)


def test_invite_picks_its_own_overlay_among_two(lan, wells):
    ours, theirs = (found_overlay(lan, wells, name) for name in ("survey", "harbour"))
    joiner = PeerProcess(lan.add_host("joiner"), "join", ours.invite().swapcase())
    wait_for_roster([ours, joiner])
    assert len(theirs.status()["peers"]) == 1


def test_wrong_invite_is_refused_by_mdns_and_by_address(lan, wells):
    founder = found_overlay(lan, wells, "survey", "--listen", "0.0.0.0:7001")
    wrong = found_overlay(lan, wells, "unlisted", "--no-mdns").invite()
    visitor = lan.add_host("visitor")
    by_address = ["--no-mdns", "--peer", f"{founder.host.address}:7001"]
    assert "invite" in refusal(visitor, "join", wrong)
    assert "invite" in refusal(visitor, "join", wrong, *by_address)
    assert len(founder.status()["peers"]) == 1


def test_join_by_address_without_mdns(lan, wells):
    founder = found_overlay(lan, wells, "survey", "--no-mdns", "--listen", "0.0.0.0:7001")
    invite, host = founder.invite(), lan.add_host("joiner")
    assert "--peer" in refusal(host, "join", invite)
    joiner = PeerProcess(
        host, "join", invite, "--no-mdns", "--peer", f"{founder.host.address}:7001"
    )
    wait_for_roster([founder, joiner])
    assert [feature["id"] for feature in joiner.ask("wells", WINDOW).json()["features"]] == [1]
