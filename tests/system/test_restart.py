"""Peers that are stopped, killed, starved of disk and robbed of bytes, in front of Porto."""

import random
import shutil
import signal
import threading
import time
from functools import partial
from pathlib import Path

import httpx2
import pytest

from support.system.peers import PARCELMESH, PeerProcess
from support.system.porto import PORTO_PATH, bbox_text, porto_trace
from support.system.processes import PATIENCE_SECONDS, wait_until

LAYER = "porto"
ITEMS = f"/collections/{LAYER}/items"
CITY = (-9.0, 41.0, -8.0, 42.0)
FAR_AWAY = (20.0, 20.0, 20.01, 20.01)
WINDOWS = porto_trace(12, seed=5)
FULL_DISK_WARNING = "Nothing more can be saved"


class Laptop:
    """One state folder, and the peer that now runs on it."""

    def __init__(self, lan):
        self.host = lan.add_host("laptop")
        self.state = self.host.home / "state"
        self.url = "http://127.0.0.1:7700"
        self.backend = self.host.start(PARCELMESH, "backend", PORTO_PATH, "--port", "7700")
        self.backend.wait_for_output(r":7700\D")

    def start(self, *flags):
        self.peer = PeerProcess(self.host, "start", self.url, "--no-mdns", *flags)

    def rejoin(self, *flags):
        self.peer = PeerProcess(self.host, "join", *flags)

    def stop(self, how=signal.SIGTERM):
        self.peer.process.send(how)
        assert self.peer.process.wait() == (-how if how == signal.SIGKILL else 0)
        assert "Traceback" not in self.peer.process.output

    def go_offline(self):
        self.backend.send(signal.SIGKILL)
        self.backend.wait()

    def get(self, path, headers=None, **parameters):
        options = {"params": parameters or None, "headers": headers, "timeout": PATIENCE_SECONDS}
        get = partial(httpx2.get, self.peer.url + path, trust_env=False, verify=False, **options)
        return self.host.call(get)

    def held(self, porto, windows=WINDOWS):
        """How many of the windows the cache answers. Every answer has to be exact."""
        terms = {"Cache-Control": "only-if-cached"}
        replies = [self.get(ITEMS, terms, bbox=bbox_text(w), limit=10_000) for w in windows]
        for window, reply in zip(windows, replies, strict=True):
            if reply.status_code == 200:
                porto.check(window, reply.json()["features"])
            else:
                assert reply.status_code in (503, 504), reply.text
        return sum(reply.status_code == 200 for reply in replies)

    def browse(self, porto, windows=WINDOWS):
        for window in windows:
            porto.check(window, self.peer.ask(LAYER, window).json()["features"])

    def download(self):
        page = self.peer.ask(LAYER, CITY).json()
        features = page["features"]
        while following := [link["href"] for link in page["links"] if link["rel"] == "next"]:
            page = self.host.get(following[0]).json()
            features += page["features"]
        return features

    def invalidate(self, *flags):
        port = self.peer.url.rpartition(":")[2]
        self.host.run(PARCELMESH, "invalidate", LAYER, *flags, "--port", port)

    def cache_bytes(self):
        return sum(path.stat().st_size for path in self.state.glob("cache.sqlite"))


@pytest.fixture
def laptop(lan, porto):
    return Laptop(lan)


def test_a_peer_restarts_warm_alone_and_offline(laptop, porto, report):
    laptop.start("--port", "7811", "--memory", "99MB", "--max-age", "1s")
    me, invite = laptop.peer.status()["id"], laptop.peer.invite()
    opening = ["/collections", f"/collections/{LAYER}/queryables"]
    documents = [laptop.get(path).json() for path in opening]
    lead = laptop.get(ITEMS, limit=1).json()["features"]
    laptop.download()
    size = laptop.peer.status()["cache"]
    laptop.stop()
    laptop.go_offline()

    started = time.monotonic()
    laptop.rejoin("--max-age", "1h")
    wait_until(lambda: laptop.peer.status()["cache"]["features"] == size["features"], "the load")
    report(
        f"{size['features']:,} features, {size['size_bytes']:,} bytes in memory, "
        f"{laptop.cache_bytes():,} on disk; warm {time.monotonic() - started:.2f} s after the start"
    )
    status = laptop.peer.status()
    assert (status["id"], status["cache"]["budget_bytes"]) == (me, 99_000_000)
    assert laptop.peer.url.endswith(":7811")
    assert [laptop.get(path).json() for path in opening] == documents
    assert laptop.get(ITEMS, limit=1).json()["features"] == lead
    porto.check(CITY, laptop.download())
    laptop.browse(porto)
    name = next(f["properties"]["name"] for f in porto.features if f["properties"].get("name"))
    cql2 = "name = '{}'".format(name.replace("'", "''"))
    named = laptop.get(ITEMS, bbox=bbox_text(CITY), filter=cql2, limit=10_000).json()["features"]
    assert {f["id"] for f in named} == {
        f["id"] for f in porto.features if f["properties"].get("name") == name
    }
    assert "No peer holds" in laptop.get(ITEMS, bbox=bbox_text(FAR_AWAY)).text
    laptop.stop()

    laptop.start("--max-age", "1s")
    assert laptop.peer.invite() == invite
    reply = laptop.peer.ask(LAYER, WINDOWS[0])
    porto.check(WINDOWS[0], reply.json()["features"])
    assert "stale" in reply.headers["Cache-Status"]
    assert int(reply.headers["Age"]) >= int(time.monotonic() - started) - 1


def test_kills_under_load_leave_exact_answers_and_bring_back_nothing_invalidated(laptop, porto):
    rng, trace = random.Random(1), porto_trace(400, seed=2)
    laptop.start("--memory", "6MB")  # less than the city, so that parcels are deleted too
    me, survivors = laptop.peer.status()["id"], 0
    for turn in range(3):
        delay = rng.uniform(0.6, 1.4)
        threading.Timer(delay, laptop.peer.process.send, [signal.SIGKILL]).start()
        with pytest.raises(httpx2.TransportError):
            laptop.browse(porto, trace[turn * 20 :] * 100)
        laptop.peer.process.wait()
        laptop.rejoin()
        assert laptop.peer.status()["id"] == me
        assert "damaged" not in laptop.peer.process.output
        survivors += laptop.held(porto, trace[turn * 20 :][:20])
        assert laptop.cache_bytes() < 6_000_000
    assert survivors

    laptop.browse(porto, WINDOWS[:1])
    laptop.stop()
    laptop.rejoin()
    assert laptop.held(porto, WINDOWS[:1])
    unaware = (laptop.state / "cache.sqlite").read_bytes()
    laptop.invalidate("--bbox", bbox_text(WINDOWS[0]))
    laptop.stop(signal.SIGKILL)
    # As if the kill had come before the first deletion.
    (laptop.state / "cache.sqlite-journal").unlink(missing_ok=True)
    (laptop.state / "cache.sqlite").write_bytes(unaware)
    laptop.rejoin("--memory", "512MB")  # the default, but typed
    assert not laptop.held(porto, WINDOWS[:1])
    cache = laptop.peer.status()["cache"]
    assert cache["features"]
    assert cache["budget_bytes"] == 512_000_000


def test_damage_costs_parcels_but_not_the_truth_or_the_identity(laptop, porto):
    laptop.start("--no-widening")  # so that the damage falls on ground that is asked for
    me = laptop.peer.status()["id"]
    laptop.browse(porto)
    laptop.stop()
    sound = shutil.copytree(laptop.state, laptop.host.home / "sound")
    for seed, (name, truncate) in enumerate(
        [("cache.sqlite", False), ("cache.sqlite", True), ("peer.sqlite", True)]
    ):
        shutil.copytree(sound, laptop.state, dirs_exist_ok=True)
        rng, data = random.Random(seed), bytearray((sound / name).read_bytes())
        if truncate:
            del data[rng.randrange(1, len(data) // 2) :]
        else:
            for _ in range(10):
                data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        (laptop.state / name).write_bytes(data)
        laptop.rejoin("--no-mdns")
        laptop.peer.process.wait_for_output(f"{name} is damaged")
        assert laptop.held(porto) < len(WINDOWS)
        assert laptop.peer.status()["id"] == me
        assert (laptop.state / f"{name}.damaged").read_bytes() == data
        laptop.browse(porto, WINDOWS[:3])
        laptop.stop()


def test_a_full_disk_only_stops_the_saving(laptop, porto):
    laptop.state.mkdir()
    script = 'mount -t tmpfs -o size=16m tmpfs "$0" && echo mounted && exec sleep infinity'
    holder = laptop.host.start("unshare", "--mount", "sh", "-c", script, laptop.state)
    holder.wait_for_output("mounted")
    # Only the peer, which enters that namespace, sees the disk in the state folder's place.
    laptop.host.start = partial(laptop.host.start, "nsenter", "--mount", "--target", holder.id)
    laptop.state = Path(f"/proc/{holder.id}/root", *laptop.state.parts[1:])
    ballast = laptop.state / "ballast"

    def fill_disk():
        with pytest.raises(OSError, match="No space"), ballast.open("ab") as file:
            file.write(bytes(17 << 20))

    laptop.start("--no-widening")  # the whole city would fill the disk by itself
    me = laptop.peer.status()["id"]
    laptop.browse(porto, WINDOWS[:1])
    laptop.stop()
    fill_disk()

    laptop.rejoin()
    assert laptop.held(porto, WINDOWS[:1])
    laptop.browse(porto)
    laptop.peer.process.wait_for_output(FULL_DISK_WARNING)
    before = laptop.cache_bytes()
    ballast.unlink()
    wait_until(lambda: laptop.cache_bytes() > before, "saving to resume")
    wait_until((laptop.state / "gateway.json").exists, "commands to find the peer")
    laptop.stop()
    assert laptop.peer.process.output.count(FULL_DISK_WARNING) == 1

    laptop.rejoin()
    assert laptop.held(porto) == len(WINDOWS)
    fill_disk()
    laptop.invalidate("--bbox", bbox_text(WINDOWS[0]))
    laptop.stop(signal.SIGKILL)
    laptop.rejoin()
    assert laptop.peer.status()["id"] == me
    assert not laptop.held(porto, WINDOWS[:1])
