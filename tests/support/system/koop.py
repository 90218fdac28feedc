"""Koop, a real ArcGIS feature server, with its provider for GeoJSON files."""

import json
import shutil

from .prerequisites import CHECKOUT, require

MODULES = CHECKOUT / ".koop" / "node_modules"
PORT = 8000

SERVER = f"""
const Koop = require("@koopjs/koop-core");
const koop = new Koop({{ logLevel: "error" }});
koop.register(require("@koopjs/provider-file-geojson"), {{ dataDir: "data", ttl: 600 }});
koop.server.listen({PORT}, "127.0.0.1", () => console.log("listening"));
"""


class Koop:
    """On the loopback of a host of the LAN."""

    def __init__(self, host):
        require(shutil.which("node") and MODULES.exists(), "Node, and Koop from `make test-system`")
        self._data = host.home / "data"
        self._data.mkdir()
        process = host.start("node", "--eval", SERVER, NODE_PATH=str(MODULES))
        process.wait_for_output("listening")

    def publish(self, name, features, **metadata):
        """The address of a new service with one layer."""
        collection = {"type": "FeatureCollection", "features": features}
        text = json.dumps(collection | {"metadata": {"name": name, **metadata}})
        (self._data / f"{name}.geojson").write_text(text)
        return f"http://127.0.0.1:{PORT}/file-geojson/rest/services/{name}/FeatureServer"
