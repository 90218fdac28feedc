"""MapServer as a WFS in front of PostGIS, on a host's loopback."""

import shutil
import sys
from urllib.parse import parse_qsl, unquote, urlsplit

from .prerequisites import require
from .servers import DATABASE_USER, run_sql

PORT = 8080
PORTUGAL = 3763
SHAPES = {"points": ("POINT", 0), "lines": ("LINE", 1), "areas": ("POLYGON", 2)}
"""MapServer gives a layer one type of geometry: by layer, that type and its dimension."""

PROJECT_PORTO = f"""
CREATE SCHEMA IF NOT EXISTS projected;
CREATE TABLE IF NOT EXISTS projected.porto AS
SELECT id, kind, type, name, levels, ST_Transform(geom, {PORTUGAL}) AS geom FROM porto;
CREATE INDEX IF NOT EXISTS porto_geom ON projected.porto USING gist (geom);
"""

CGI_HOST = """
import os, subprocess, sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        request = {"REQUEST_METHOD": "GET", "QUERY_STRING": self.path.partition("?")[2]}
        done = subprocess.run(sys.argv[1], env=os.environ | request, stdout=subprocess.PIPE)
        head, _, body = done.stdout.partition(b"\\r\\n\\r\\n")
        headers = dict(line.split(": ", 1) for line in head.decode().splitlines())
        self.send_response(int(headers.pop("Status", "200")[:3]))
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[2])), Handler)
print("listening", flush=True)
server.serve_forever()
"""

MAP = """
MAP
  EXTENT -8.8 41 -8.4 41.3
  PROJECTION "init=epsg:4326" END
  OUTPUTFORMAT
    NAME "geojson" DRIVER "OGR/GEOJSON" MIMETYPE "application/json; subtype=geojson"
    FORMATOPTION "STORAGE=stream" FORMATOPTION "FORM=SIMPLE" FORMATOPTION "USE_FEATUREID=true"
  END
  WEB METADATA
    "wfs_onlineresource" "http://behind-a-proxy.invalid/" "wfs_enable_request" "*"
    {metadata}
  END END
  {layers}
END
"""

LAYER = """
LAYER
  NAME "{name}" TYPE {shape} TEMPLATE "none"
  CONNECTIONTYPE POSTGIS CONNECTION "host={socket} user={user} dbname=postgres"
  DATA "geom FROM (SELECT id, substr(id, 2)::bigint AS number, kind, type, name, levels, geom
        FROM {table} WHERE ST_Dimension(geom) = {dimension}) AS part
        USING UNIQUE id USING SRID={srid}"
  PROJECTION "init=epsg:{srid}" END
  METADATA
    "gml_include_items" "all" "gml_featureid" "number" "gml_types" "auto"
    "wfs_srs" "EPSG:{srid}" "wfs_extent" "{extent}" "wfs_geometry_precision" "7"
  END
END
"""


class MapServer:
    """Porto as the layers of `SHAPES`, stored in WGS84 or in `PORTUGAL`.

    A feature's key is the number in its id, as GeoJSON output needs an integer.
    """

    def __init__(self, host, database_url, *, srid=4326, geojson=False, **metadata):
        program = shutil.which("mapserv")
        require(program, "MapServer")
        if srid != 4326:
            run_sql(database_url, PROJECT_PORTO)
        socket = unquote(urlsplit(database_url).netloc.partition("@")[2])
        common = {"socket": socket, "user": DATABASE_USER, "srid": srid}
        common["table"] = "porto" if srid == 4326 else "projected.porto"
        common["extent"] = "-8.8 41 -8.4 41.3" if srid == 4326 else "-56000 148000 -22000 182000"
        layers = [
            LAYER.format(name=name, shape=shape, dimension=dimension, **common)
            for name, (shape, dimension) in SHAPES.items()
        ]
        if geojson:
            metadata["wfs_getfeature_formatlist"] = "geojson"
        pairs = " ".join(f'"{name}" "{value}"' for name, value in metadata.items())
        mapfile, config = host.home / "porto.map", host.home / "mapserver.conf"
        mapfile.write_text(MAP.format(metadata=pairs, layers="".join(layers)))
        config.write_text(f'CONFIG ENV MS_MAP_PATTERN "^{host.home}" END END')
        self._process = host.start(
            sys.executable, "-c", CGI_HOST, program, PORT, MAPSERVER_CONFIG_FILE=str(config)
        )
        self._process.wait_for_output("listening")
        self.url = f"http://127.0.0.1:{PORT}/cgi-bin/mapserv?map={mapfile}"

    def feature_requests(self):
        """The parameters of each `GetFeature`, from the access log."""
        words = self._process.output.split()
        asked = [dict(parse_qsl(urlsplit(word).query)) for word in words if "REQUEST=" in word]
        return [each for each in asked if each["REQUEST"] == "GetFeature"]
