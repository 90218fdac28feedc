import httpx2
import pytest
import trio

from parcelmesh.bootstrap import peer as wiring
from parcelmesh.bootstrap.backend import serve_files
from parcelmesh.bootstrap.founding.proposal import Proposal
from parcelmesh.bootstrap.meeting.invite import Invite
from parcelmesh.bootstrap.memory import recall_addresses
from parcelmesh.bootstrap.peer import join_overlay, start_overlay
from parcelmesh.bootstrap.settings import LOOPBACK
from parcelmesh.bootstrap.state import HOME_VARIABLE, StateError
from parcelmesh.bootstrap.storage.notebook import FILE, Notebook
from parcelmesh.cache.errors import ParcelmeshError
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.sources.files.options import FileOptions
from parcelmesh.overlay.transport.interface import StrangerError
from support.local_peers import eventually, occupied_port, on_loopback, write_layer
from support.world import LAYER, TOWN, MemoryService, scatter

FEATURES = scatter(seed=1, count=200)
WINDOW = Box(10.01, 50.01, 10.03, 50.02)
EXPECTED = MemoryService(FEATURES).touching([WINDOW])


@pytest.fixture(autouse=True)
def _private_and_quick(tmp_path, monkeypatch):
    monkeypatch.setenv(HOME_VARIABLE, str(tmp_path / "home"))
    monkeypatch.setattr(wiring, "REJOIN_SECONDS", 0.2)


@pytest.fixture
def file(tmp_path):
    return write_layer(tmp_path, FEATURES)


async def get(url, **parameters):
    async with httpx2.AsyncClient(trust_env=False, verify=False) as client:
        return (await client.get(url, params=parameters)).raise_for_status().json()


async def ids_from(peer):
    bbox = ",".join(map(str, WINDOW))
    page = await get(f"{peer.url}/collections/{LAYER}/items", bbox=bbox, limit=1000)
    return sorted(feature["id"] for feature in page["features"])


def joining(founder, state=None, **changes):
    return join_overlay(str(founder.overlay.invite), on_loopback(state, founder, **changes))


def living(peer):
    return sum(member.state == "alive" for member in peer.node.members())


@pytest.mark.parametrize("topology", ["can", "delaunay"])
async def test_what_one_peer_fetched_is_not_fetched_for_another(file, topology):
    async with (
        serve_files([file], LOOPBACK, 0) as backend,
        start_overlay(
            backend.url, on_loopback(max_age_seconds=90), Proposal(topology=topology)
        ) as founder,
        joining(founder) as joiner,
    ):
        assert joiner.overlay.charter == founder.overlay.charter
        assert joiner.settings.max_age_seconds == 90
        assert all(TOWN.padded(0.02).meets(Box(*at, *at)) for at in joiner.overlay.charter.demand)
        assert await ids_from(founder) == EXPECTED
        counted = await get(f"{backend.url}/status")
        assert await ids_from(joiner) == EXPECTED
        assert await get(f"{backend.url}/status") == counted != {"requests": 0}

        status = await get(f"{joiner.url}/status")
        assert (status["id"], status["topology"]) == (joiner.node.id, topology)
        assert {peer["id"]: peer["neighbours"] for peer in status["peers"]} == {
            founder.node.id: [joiner.node.id],
            joiner.node.id: [founder.node.id],
        }


async def test_a_file_is_reached_through_its_holder_and_leaving_is_announced(file):
    async with start_overlay(file, on_loopback()) as founder:
        async with joining(founder) as joiner:
            assert joiner.node.backend_holders() == [founder.node.id]
            assert await ids_from(joiner) == EXPECTED
        await eventually(lambda: living(founder) == 1)
        assert "suspect" not in {member.state for member in founder.node.members()}


async def test_credentials_stay_with_the_founder(file):
    async with serve_files([file], LOOPBACK, 0) as backend:
        private = backend.url.replace("//", "//surveyor:sesame@")
        async with start_overlay(private, on_loopback()) as founder, joining(founder) as joiner:
            assert await ids_from(joiner) == EXPECTED
            told = [path.read_text() for path in joiner.settings.state.glob("*.json")]
            told += [str(await get(f"{peer.url}/status")) for peer in (founder, joiner)]
            assert not any("sesame" in text or "surveyor" in text for text in told)


async def test_a_second_peer_takes_the_next_folder_and_ports(file):
    free = {"port": None, "listen_port": None}
    async with start_overlay(file, on_loopback(**free)) as one, joining(one, **free) as other:
        assert [peer.settings.state.name for peer in (one, other)] == ["peer-1", "peer-2"]
        assert one.url != other.url
        assert one.addresses != other.addresses


@pytest.mark.parametrize(("setting", "flag"), [("port", "--port"), ("listen_port", "--listen")])
async def test_a_chosen_port_in_use_is_an_error(file, setting, flag):
    with occupied_port() as taken, pytest.raises(ParcelmeshError, match=f"in use.*{flag}"):
        async with start_overlay(file, on_loopback(**{setting: taken.getsockname()[1]})):
            pass


async def test_starting_again_keeps_the_invite_unless_the_overlay_would_differ(file, tmp_path):
    (tmp_path / "other").mkdir()
    other_file = write_layer(tmp_path / "other", FEATURES)
    invites = []
    for source, topology in [(file, "delaunay"), (file, None), (file, "can"), (other_file, "can")]:
        async with start_overlay(
            source, on_loopback(tmp_path / "a"), Proposal(topology=topology)
        ) as peer:
            invites.append(str(peer.overlay.invite))
    assert [invites.index(invite) for invite in invites] == [0, 0, 2, 3]


@pytest.mark.parametrize("command", ["start", "join"])
async def test_the_founder_returns_to_its_overlay_with_its_file(file, tmp_path, nursery, command):
    state = tmp_path / "founder"

    async def stay(founder, task_status):
        async with joining(founder) as joiner:
            task_status.started(joiner)
            await trio.sleep_forever()

    async with start_overlay(file, on_loopback(state)) as founder:
        joiner = await nursery.start(stay, founder)
        overlay = founder.overlay.invite.fingerprint
        await eventually(lambda: recall_addresses(Notebook(state, overlay)))
    settings = on_loopback(state)
    again = start_overlay(file, settings) if command == "start" else join_overlay(None, settings)
    async with again as returned:
        await eventually(lambda: living(returned) == living(joiner) == 2)
        assert returned.node.id == founder.node.id
        assert await ids_from(joiner) == EXPECTED


async def test_peers_that_return_alone_merge_when_they_meet(file, tmp_path):
    async with start_overlay(file, on_loopback(tmp_path / "a")) as a, joining(a, tmp_path / "b"):
        pass
    async with join_overlay(None, on_loopback(tmp_path / "b")) as b:
        assert living(b) == 1
        (tmp_path / "a" / FILE).unlink()
        at_its_old_address = on_loopback(tmp_path / "a", listen_port=a.addresses[0].port)
        async with join_overlay(None, at_its_old_address) as a:
            await eventually(lambda: living(a) == living(b) == 2)
            assert await ids_from(b) == EXPECTED


async def test_a_wrong_invite_is_refused_and_not_remembered(file, tmp_path):
    async with start_overlay(file, on_loopback()) as founder:
        with pytest.raises(StrangerError):
            async with join_overlay(str(Invite.generate()), on_loopback(tmp_path / "b", founder)):
                pass
    with pytest.raises(StateError, match="no overlay to rejoin"):
        async with join_overlay(None, on_loopback(tmp_path / "b")):
            pass


async def test_how_to_read_a_file_is_remembered(tmp_path):
    file, settings = tmp_path / f"{LAYER}.csv", on_loopback(tmp_path / "a")
    file.write_text("id,p,q\nwell,10.02,50.015\n")
    proposal = Proposal(files=FileOptions(x_column="p", y_column="q"))
    for opening in (
        start_overlay(str(file), settings, proposal),
        start_overlay(str(file), settings),
        join_overlay(None, settings),
    ):
        async with opening as peer:
            assert len(await ids_from(peer)) == 1


def test_overpass_layers_travel_in_the_url_and_it_is_asked_one_thing_at_a_time():
    selector = 'node[name="A&B #1+"]'
    proposal = Proposal(layers=[f" pubs = {selector}"], rate="30/min")
    source = proposal.checked_source("https://maps.test/api/interpreter?layer=a:[b]")
    assert httpx2.URL(source).params.get_list("layer") == ["a:[b]", f"pubs:{selector}"]
    pace = proposal.pace_for(source, None)
    assert (pace.rate, pace.concurrency) == (0.5, 1)
