"""Real feature servers, as back-ends."""

import csv
import io
import json
import signal
import tempfile
from contextlib import contextmanager
from pathlib import Path
from shutil import chown
from urllib.parse import quote, unquote, urlsplit

from .prerequisites import CHECKOUT, require
from .processes import open_process, run

SERVERS_BIN = CHECKOUT / ".venv-servers" / "bin"
DATABASE_USER = "postgres"  # PostgreSQL refuses to run as root

LOAD_PORTO = """
CREATE EXTENSION postgis;
CREATE TEMPORARY TABLE raw (feature jsonb);
COPY raw FROM STDIN (FORMAT csv);
{rows}\\.
CREATE TABLE porto AS
SELECT feature->>'id' AS id, properties.*,
       ST_GeomFromGeoJSON(feature->'geometry')::geometry(Geometry, 4326) AS geom
FROM raw, jsonb_to_record(feature->'properties') AS properties (
    kind text, type text, name text, street text, housenumber text, levels int, maxspeed int);
ALTER TABLE porto ADD PRIMARY KEY (id);
CREATE INDEX ON porto USING gist (geom);
ANALYZE porto;
"""


# The release for Python 3.11 can filter but does not say so; this makes it say so.
PYGEOAPI_CLAIMING_CQL2 = """
from pygeoapi.api import itemtypes
from pygeoapi.starlette_app import APP

itemtypes.CONFORMANCE_CLASSES_FEATURES.append("http://www.opengis.net/spec/cql2/1.0/conf/cql2-text")
"""


def _postgres_programs():
    controls = sorted(Path("/usr/share/postgresql").glob("*/extension/postgis.control"))
    require(controls, "PostgreSQL with PostGIS")
    return Path("/usr/lib/postgresql", controls[-1].parents[1].name, "bin")


def run_sql(url, script):
    run(_postgres_programs() / "psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", url, input=script)


@contextmanager
def open_postgis(porto_features):
    """Yields the URL of a new database with the table `porto`.

    It listens on a Unix socket alone, which hosts in every namespace can reach.
    """
    programs = _postgres_programs()
    with tempfile.TemporaryDirectory(prefix="parcelmesh-postgis-") as name:
        folder = Path(name)
        chown(folder, DATABASE_USER)
        initdb = [programs / "initdb", "--no-sync", "--auth=trust", "--encoding=UTF8", "--locale=C"]
        run(*initdb, "data", user=DATABASE_USER, cwd=folder)
        command = [programs / "postgres", "-D", "data", "-k", folder, "-h", "", "-F"]
        with open_process(command, folder / "log", user=DATABASE_USER, cwd=folder) as postgres:
            postgres.wait_for_output("ready to accept connections")
            url = f"postgresql://{DATABASE_USER}@{quote(name, safe='')}/postgres"
            rows = io.StringIO()
            writer = csv.writer(rows, lineterminator="\n")
            writer.writerows([json.dumps(feature)] for feature in porto_features)
            run_sql(url, LOAD_PORTO.format(rows=rows.getvalue()))
            yield url
            postgres.send(signal.SIGINT)  # a kill would leave its shared memory behind
            postgres.wait()


class Tipg:
    """tipg with its default settings, on a host of the LAN."""

    layer = "public.porto"

    def __init__(self, host, database_url):
        require((SERVERS_BIN / "uvicorn").exists(), "the servers that `make test-system` installs")
        self.host = host
        self.url = f"http://{host.address}:8000"
        self._process = host.start(
            SERVERS_BIN / "uvicorn",
            "tipg.main:app",
            "--host",
            host.address,
            DATABASE_URL=database_url,
        )
        self._process.wait_for_output("Uvicorn running on")

    def count_feature_requests(self):
        """From the server's own access log."""
        return self._process.output.count(f"GET /collections/{self.layer}/items")


class Pygeoapi:
    """pygeoapi on a host of the LAN, with a layer for each of the `providers`, by name."""

    def __init__(self, host, providers):
        require((SERVERS_BIN / "pygeoapi").exists(), "the servers that `make test-system` installs")
        self.host = host
        self.url = f"http://{host.address}:8000"
        config, api = host.home / "config.yml", host.home / "api.yml"
        config.write_text(json.dumps(self._config(providers)))
        (host.home / "claiming.py").write_text(PYGEOAPI_CLAIMING_CQL2)
        host.run(SERVERS_BIN / "pygeoapi", "openapi", "generate", config, "--output-file", api)
        command = [SERVERS_BIN / "uvicorn", "claiming:APP", "--host", host.address]
        process = host.start(*command, PYGEOAPI_CONFIG=str(config), PYGEOAPI_OPENAPI=str(api))
        process.wait_for_output("Uvicorn running on")

    @staticmethod
    def table(database_url, name):
        """The provider for a table of `open_postgis`."""
        folder = unquote(urlsplit(database_url).netloc.partition("@")[2])
        data = {
            "host": folder,
            "dbname": "postgres",
            "user": DATABASE_USER,
            "search_path": ["public"],
        }
        columns = {"id_field": "id", "geom_field": "geom"}
        return {"name": "PostgreSQL", "data": data, "table": name, **columns}

    @staticmethod
    def file(path):
        return {"name": "GeoJSON", "data": str(path), "id_field": "id"}

    def _config(self, providers):
        about = {"title": "Test", "description": "Test", "keywords": [], "url": self.url}
        extents = {"spatial": {"bbox": [-180, -90, 180, 90]}}
        return {
            "server": {
                "bind": {"host": self.host.address, "port": 8000},
                "url": self.url,
                "mimetype": "application/json",
                "encoding": "utf-8",
                "languages": ["en-US"],
                "limits": {"default_items": 10, "max_items": 100},
                "map": {"url": self.url, "attribution": ""},
            },
            "logging": {"level": "ERROR"},
            "metadata": {
                "identification": about | {"terms_of_service": self.url},
                "license": {"name": "None", "url": self.url},
                "provider": {"name": "Test", "url": self.url},
                "contact": {"name": "Test", "email": "test@example.org"},
            },
            "resources": {
                name: about
                | {"type": "collection", "extents": extents}
                | {"providers": [{"type": "feature", **provider}]}
                for name, provider in providers.items()
            },
        }
