"""Strict mode on real peers, in front of a GeoPackage and of PostGIS, while they are edited."""

import itertools
import random
import time
from functools import partial

import numpy as np
import pyogrio
import pytest
import shapely

from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.strict.counters import cells_written
from support.system.editing import Write, geojson, is_explained, read_answer, run_together
from support.system.peers import PARCELMESH, PeerProcess, wait_for_roster
from support.system.porto import bbox_text
from support.system.processes import run
from support.system.servers import Pygeoapi, Tipg, _postgres_programs, run_sql

AREA = Box(-8.68, 41.13, -8.56, 41.19)
FIRST_FEATURES = 120
TOKEN = "0123456789abcdef"
WRITES_EACH = 14
WRITE_GAP_SECONDS = 0.35  # on average


def any_shape(rng):
    x, y = rng.uniform(AREA.west, AREA.east), rng.uniform(AREA.south, AREA.north)
    size = rng.choice([0, 0, 0.001, 0.01])
    return shapely.box(x, y, x + size, y + size) if size else shapely.Point(x, y)


def first_writes():
    rng = random.Random(0)
    return [Write(n, (n, any_shape(rng)), 0, 0) for n in range(1, FIRST_FEATURES + 1)]


def sql(database, statement):
    psql = _postgres_programs() / "psql"
    return run(psql, "-XAtq", "--set=ON_ERROR_STOP=1", database, "-c", statement).split()


class Package:
    layer = "things"

    def __init__(self, lan, writes):
        self.host = lan.add_host("backend")
        path, (numbers, shapes) = (
            self.host.home / "things.gpkg",
            zip(*(w.value for w in writes), strict=True),
        )
        options = {"geometry_type": "Unknown", "crs": "EPSG:4326"}
        pyogrio.raw.write(path, shapely.to_wkb(shapes), [np.array(numbers)], ["n"], **options)
        command = [PARCELMESH, "backend", "--writable", path, "--host", self.host.address]
        self.process = self.host.start(*command, PARCELMESH_WRITE_TOKEN=TOKEN)
        self.url = self.process.wait_for_output(r"(http://[\d.]+:\d+)\D")[1]

    def write(self, client, key, value):
        method = "POST" if key is None else "PUT" if value else "DELETE"
        url = f"{self.url}/collections/things/items/{key or ''}"
        headers = {"Authorization": f"Bearer {TOKEN}"}
        reply = client.request(method, url, json=value and geojson(value), headers=headers)
        assert reply.is_success, reply.text
        return key or int(reply.headers["Location"].rpartition("/")[2])


class Table:
    def __init__(self, database, writes):
        self._database = database
        run_sql(
            database,
            "DROP TABLE IF EXISTS things, things_versions;"
            "CREATE TABLE things (id serial PRIMARY KEY, n int, geom geometry(Geometry, 4326));"
            f"INSERT INTO things (n, geom) VALUES {', '.join(self._row(w.value) for w in writes)};"
            + run(PARCELMESH, "triggers", "things"),
        )

    def write(self, client, key, value):
        if key is None:
            change = f"INSERT INTO things (n, geom) VALUES {self._row(value)}"
        elif value:
            change = f"UPDATE things SET (n, geom) = {self._row(value)} WHERE id = {key}"
        else:
            change = f"DELETE FROM things WHERE id = {key}"
        return int(*sql(self._database, f"{change} RETURNING id"))

    @staticmethod
    def _row(value):
        n, shape = value
        return f"({n}, 'SRID=4326;{shape.wkt}')"


def open_backend(kind, lan, request, writes):
    if kind == "geopackage":
        return Package(lan, writes)
    database, host = request.getfixturevalue("postgis"), lan.add_host("backend")
    table = Table(database, writes)
    request.addfinalizer(partial(run_sql, database, "DROP TABLE things, things_versions;"))
    if kind == "tipg":
        server, table.layer = Tipg(host, database), "public.things"
    else:
        counters = Pygeoapi.table(database, "things_versions") | {"id_field": "cell"}
        providers = {"things": Pygeoapi.table(database, "things"), "things_versions": counters}
        server, table.layer = Pygeoapi(host, providers), "things"
    table.host, table.url = host, server.url
    return table


def start_peers(lan, backend, count, *flags):
    first = PeerProcess(lan.add_host("peer0"), "start", backend.url, "--no-mdns", *flags)
    how = [first.invite(), "--no-mdns", "--peer", f"{first.host.address}:7900"]
    peers = [first, *(PeerProcess(lan.add_host(f"peer{n}"), "join", *how) for n in range(1, count))]
    wait_for_roster(peers)
    return peers


def any_query(rng):
    """The parameters, and what they select."""
    x, y = rng.uniform(AREA.west, AREA.east), rng.uniform(AREA.south, AREA.north)
    box = Box(x, y, x, y).padded(rng.uniform(0.005, 0.03))
    bbox, ground = f"bbox={bbox_text(box)}", box.shape()
    return rng.choice(
        [
            (f"{bbox}&limit=1000", lambda n, shape: ground.intersects(shape)),
            (f"{bbox}&limit=10", lambda n, shape: ground.intersects(shape)),
            (
                f"{bbox}&limit=1000&filter=n>60",
                lambda n, shape: n > 60 and ground.intersects(shape),
            ),
            (f"near={x},{y}&k=1000", lambda n, shape: True),
            ("limit=1000", lambda n, shape: True),
        ]
    )


def edit_and_read(backend, peers, writes, writes_each=WRITES_EACH):
    """Two writers, each with its own features, and a reader at each peer. Returns the answers."""
    numbers, finished = itertools.count(1000), []

    def keep_writing(turn, client):
        rng, mine = random.Random(turn), list(range(1 + turn, FIRST_FEATURES + 1, 2))
        try:
            for _ in range(writes_each):
                time.sleep(rng.expovariate(1 / WRITE_GAP_SECONDS))
                action = rng.choice(["create", "move", "move", "delete"])
                key = None if action == "create" else mine.pop(rng.randrange(len(mine)))
                value = None if action == "delete" else (next(numbers), any_shape(rng))
                began = time.monotonic()
                key = backend.write(client, key, value)
                writes.append(Write(key, value, began, time.monotonic()))
                mine += [key] if value else []
        finally:
            finished.append(turn)

    def keep_reading(peer, client):
        rng, answers = random.Random(peer.host.address), []
        items = f"{peer.url}/collections/{backend.layer}/items"
        while len(finished) < 2:
            parameters, selects = any_query(rng)
            answers.append(read_answer(client, f"{items}?{parameters}", selects))
        at_rest = read_answer(client, f"{items}?limit=1000", lambda n, shape: True)
        assert at_rest
        return [*answers, at_rest]

    jobs = [(peer.host, partial(keep_reading, peer)) for peer in peers]
    jobs += [(backend.host, partial(keep_writing, turn)) for turn in range(2)]
    return [answer for answers in run_together(jobs)[: len(peers)] for answer in answers]


@pytest.mark.parametrize(("kind", "count"), [("geopackage", 3), ("tipg", 2), ("pygeoapi", 1)])
def test_concurrent_writes_never_give_a_wrong_answer(kind, count, lan, request, report):
    writes = first_writes()
    backend = open_backend(kind, lan, request, writes)
    peers = start_peers(lan, backend, count, "--strict")
    outcomes = edit_and_read(backend, peers, writes)
    answers = list(filter(None, outcomes))
    report(
        f"{len(writes) - FIRST_FEATURES} writes, {len(answers)} answers, "
        f"{len(outcomes) - len(answers)} refusals"
    )
    assert len(answers) > count
    assert [answer for answer in answers if not is_explained(answer, writes)] == []

    peer, items = peers[-1], f"{peers[-1].url}/collections/{backend.layer}/items"
    listed = [each["id"] for each in peer.host.get(f"{peer.url}/collections").json()["collections"]]
    assert backend.layer in listed
    assert f"{backend.layer}_versions" not in listed
    last = next(each for each in reversed(writes) if each.value)
    if last == next(each for each in reversed(writes) if each.key == last.key):
        assert peer.host.get(f"{items}/{last.key}").json()["properties"]["n"] == last.value[0]
    peer.ask(backend.layer, AREA)
    warm = peer.ask(backend.layer, AREA)
    assert warm.json()["features"]
    assert warm.headers["Cache-Status"] == "parcelmesh; hit; detail=local"


def test_the_check_fails_without_strict_mode(lan):
    writes = first_writes()
    backend = Package(lan, writes)
    (peer,) = start_peers(lan, backend, 1)
    peer.host.get(f"{peer.url}/collections/things/items", limit=1000)
    answers = edit_and_read(backend, [peer], writes, writes_each=2)
    assert not is_explained(answers[-1], writes)


def test_the_triggers_count_any_table_as_the_protocol_says(postgis):
    table, column = """Odd "one" 's $$ %s \\ é""", "The geom"
    quoted = '"odd one"."' + table.replace('"', '""')
    features, counters = f'{quoted}"', f'{quoted}_versions"'
    triggers = run(PARCELMESH, "triggers", table, "--schema", "odd one", "--geometry", column)
    run_sql(
        postgis,
        f'CREATE SCHEMA "odd one"; CREATE ROLE editor; GRANT USAGE ON SCHEMA "odd one" TO editor;'
        f'CREATE TABLE {features} ("{column}" geometry(Geometry, 3763), other geometry);'
        f"GRANT ALL ON {features} TO editor; {triggers} {triggers}",
    )

    def cells_set_by(statement):
        last = f"version = (SELECT version FROM {counters} WHERE cell = 0) AND cell > 0"
        query = f"SELECT cell, ST_AsHEXEWKB(geom) FROM {counters} WHERE {last}"
        rows = [row.split("|") for row in sql(postgis, f"SET ROLE editor; {statement}; {query}")]
        for cell, shape in rows:
            assert shapely.from_wkb(shape).equals(cells.box_of(int(cell)).shape())
        return {int(cell) for cell, _ in rows}

    try:
        rng = random.Random(1)
        shapes = [any_shape(rng) for _ in range(40)]
        here = [f"(ST_Transform('SRID=4326;{shape.wkt}'::geometry, 3763))" for shape in shapes]
        written = [set(cells_written(Box(*shape.bounds))) for shape in shapes]
        insert = f"INSERT INTO {features} VALUES "
        assert cells_set_by(insert + ",".join(here[1:])) == set().union(*written[1:])
        assert cells_set_by(f'UPDATE {features} SET "{column}" = {here[0]}') == set().union(
            *written
        )
        assert cells_set_by(f"DELETE FROM {features}") == written[0]
        for statement in (f"{insert}(NULL)", f"{insert}('POINT EMPTY')", f"TRUNCATE {features}"):
            assert cells_set_by(statement) == {cells.ROOT}
    finally:
        run_sql(postgis, 'DROP SCHEMA "odd one" CASCADE; DROP OWNED BY editor; DROP ROLE editor;')
