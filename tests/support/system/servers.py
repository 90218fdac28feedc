"""Real feature servers, as back-ends."""

import csv
import io
import json
import signal
import tempfile
from contextlib import contextmanager
from pathlib import Path
from shutil import chown
from urllib.parse import quote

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


@contextmanager
def open_postgis(porto_features):
    """Yields the URL of a new database with the table `porto`.

    It listens on a Unix socket alone, which hosts in every namespace can reach.
    """
    controls = sorted(Path("/usr/share/postgresql").glob("*/extension/postgis.control"))
    require(controls, "PostgreSQL with PostGIS")
    programs = Path("/usr/lib/postgresql", controls[-1].parents[1].name, "bin")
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
            script = LOAD_PORTO.format(rows=rows.getvalue())
            run(programs / "psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", url, input=script)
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
