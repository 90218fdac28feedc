"""PostGIS, tipg, pygeoapi and nginx, each set up to do its best."""

import shutil
import socket
import time
from contextlib import closing

import psycopg2

from support.system.processes import wait_until
from support.system.servers import Pygeoapi, open_postgis, run_sql

from .race import Gateways
from .truth import PORTO_METRES

NGINX = shutil.which("nginx") or "/usr/sbin/nginx"

TUNING = f"""
CREATE INDEX ON porto USING gist (geom) WHERE kind = 'amenity';
CREATE INDEX ON porto USING gist (ST_Transform(geom, {PORTO_METRES}));
CLUSTER porto USING porto_geom_idx;
VACUUM ANALYZE porto;
ALTER DATABASE postgres SET jit = off;
ALTER DATABASE postgres SET random_page_cost = 1.1;
"""
COLLECTION = """
SELECT '{{"type":"FeatureCollection","features":['
    || coalesce(string_agg(
        '{{"type":"Feature","id":' || to_json(id) || ',"geometry":' || ST_AsGeoJSON(geom, 9, 0)
        || ',"properties":' || row_to_json(properties) || '}}', ','), '') || ']}}'
FROM (SELECT * FROM porto {selection}) AS found,
LATERAL (SELECT kind, type, name, street, housenumber, levels, maxspeed) AS properties
"""
IN_WINDOW = "WHERE ST_Intersects(geom, ST_MakeEnvelope($1, $2, $3, $4, 4326))"
AMENITIES = f"{IN_WINDOW} AND kind = 'amenity'"
NEAREST = f"""ORDER BY ST_Transform(geom, {PORTO_METRES})
<-> (SELECT ST_Transform(ST_Point($1, $2, 4326), {PORTO_METRES})) LIMIT 10"""

NGINX_CONFIG = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{}}
http {{
    access_log off; sendfile on; keepalive_requests 1000000;
    server {{ listen {address}:8000; root .; }}
}}
"""


def start_postgis(rig, features):
    """The URL of a database. Whatever the features are, their table is called `porto`."""
    url = rig.keep(open_postgis(features))
    run_sql(url, TUNING)
    return url


class Sql:
    """A prepared statement on a Unix socket, which returns the whole GeoJSON as one value."""

    def __init__(self, rig, url, selection):
        connection = rig.keep(closing(psycopg2.connect(url)))
        connection.autocommit = True
        self._cursor = connection.cursor()
        psycopg2.extensions.register_type(psycopg2.extensions.BYTES, self._cursor)
        self._cursor.execute(f"PREPARE answer AS {COLLECTION.format(selection=selection)}")

    def begin_round(self, _answers):
        pass

    def time(self, question):
        statement = f"EXECUTE answer({','.join(map(repr, question))})"
        began = time.perf_counter()
        self._cursor.execute(statement)
        (body,) = self._cursor.fetchone()
        return time.perf_counter() - began, body


class RoomyPygeoapi(Pygeoapi):
    """Its pages hold a whole window."""

    def _config(self, providers):
        config = super()._config(providers)
        config["server"]["limits"]["max_items"] = 10_000
        return config


class Replay(Gateways):
    """nginx, sending the bytes that the first runner gave for each question."""

    def __init__(self, rig):
        host = rig.host("nginx")
        self._home, self._paths = host.home, {}
        (host.home / "nginx.conf").write_text(NGINX_CONFIG.format(address=host.address))
        (host.home / "conformance").write_text("{}")
        host.start(NGINX, "-p", host.home, "-c", "nginx.conf", "-e", "stderr")
        wait_until(lambda: _listens(host.address, 8000), "nginx to listen")
        super().__init__(rig, [f"http://{host.address}:8000"], self._paths.get)

    def begin_round(self, answers):
        for number, (question, body) in enumerate(answers.items()):
            (self._home / str(number)).unlink(missing_ok=True)  # rewriting would flush to disk
            (self._home / str(number)).write_bytes(body)
            self._paths[question] = f"/{number}"
        super().begin_round(answers)


def _listens(*address):
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0
