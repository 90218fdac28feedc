import pytest

from parcelmesh.bootstrap.founding.charters import as_learnt_from, draw_charter
from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.sources.backend import Backend
from parcelmesh.overlay.charter import Charter
from parcelmesh.overlay.transport.interface import Address
from support.world import MemoryService, scatter

URL = "https://maps.example/ogc"


@pytest.mark.parametrize(
    ("source", "name", "url"),
    [
        (URL, "maps.example", URL),
        ("https://ana:sesame@maps.example/ogc", "maps.example", URL),
        (
            f"{URL}?map=a.map&API_Key=sesame&token=x&keyword=b",
            "maps.example",
            f"{URL}?map=a.map&keyword=b",
        ),
        ("/home/ana/wells.geojson.gz", "wells", None),
    ],
)
async def test_a_charter_holds_no_credentials_and_no_path(source, name, url):
    charter = await draw_charter(source, Backend(MemoryService(scatter(0, 50))), "can")
    assert (charter.name, charter.source_url) == (name, url)
    assert charter.demand


@pytest.mark.parametrize("trouble", [{"delay": 3600}, {"failure": BackendError("Down.")}])
async def test_a_back_end_that_gives_no_sample_still_gets_a_charter(trouble, autojump_clock):
    service = MemoryService(scatter(0, 50))
    vars(service).update(trouble)
    assert (await draw_charter(URL, Backend(service), "can")).demand == ()


@pytest.mark.parametrize(
    ("url", "contact", "kept"),
    [
        (URL, "10.0.0.2", True),
        ("http://127.0.0.1:7700", "127.0.0.1", True),
        ("http://127.0.0.1:7700", "10.0.0.1", True),
        ("http://127.0.0.1:7700", "10.0.0.2", False),
        ("http://LocalHost/ogc", "laptop.local", False),
        ("http://[::1]/ogc", "10.0.0.2", False),
    ],
)
def test_a_loopback_url_counts_only_on_its_own_machine(url, contact, kept):
    charter = Charter("name", "can", url, 60)
    learnt = as_learnt_from(charter, Address(contact, 1), own=[Address("10.0.0.1", 2)])
    assert learnt.source_url == (url if kept else None)
