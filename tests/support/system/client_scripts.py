"""Reads a layer with a real client: `python client_scripts.py CLIENT URL JOB OUTPUT`.

A job has a `layer`, and perhaps a `bbox`, a `where`, a `crs` for both the box and the answer, and a
`page` size. The output is a list of GeoJSON features. QGIS runs under the system's Python, so each
client imports its own library.
"""

import json
import subprocess
import sys
from pathlib import Path


def with_qgis(url, layer, bbox=None, where="", crs=None, page=1000):
    from qgis import core

    application = core.QgsApplication([], False)
    application.initQgis()
    source = f"url='{url}' typename='{layer}' restrictToRequestBBOX='1' pageSize='{page}'"
    opened = core.QgsVectorLayer(f"{source} pagingEnabled='true'", layer, "OAPIF")
    assert opened.isValid()
    assert opened.setSubsetString(where)
    request = core.QgsFeatureRequest()
    if crs:
        system = core.QgsCoordinateReferenceSystem(crs)
        request.setDestinationCrs(system, core.QgsCoordinateTransformContext())
    if bbox:
        request.setFilterRect(core.QgsRectangle(*bbox))
        request.setFlags(core.QgsFeatureRequest.ExactIntersect)
    return [
        {
            "geometry": json.loads(each.geometry().asJson(17)),
            "properties": json.loads(core.QgsJsonUtils.exportAttributes(each)),
        }
        for each in opened.getFeatures(request)
    ]


def with_ogr2ogr(url, layer, bbox=None, where=None, crs=None, page=1000):
    command = ["ogr2ogr", "-f", "GeoJSON", "/vsistdout/", f"OAPIF:{url}", layer]
    command += ["-oo", f"PAGE_SIZE={page}"]
    command += ["-spat", *map(str, bbox)] if bbox else []
    command += ["-where", where] if where else []
    command += ["-t_srs", crs, "-spat_srs", crs] if crs else []
    return json.loads(subprocess.check_output(command))["features"]


def with_geopandas(url, layer, bbox=None, where=None, crs=None, page=1000):
    import geopandas

    options = {"PAGE_SIZE": page} | ({"CRS": crs} if crs else {})
    frame = geopandas.read_file(
        f"OAPIF:{url}", layer=layer, bbox=bbox and tuple(bbox), where=where, **options
    )
    return json.loads(frame.to_json(default=str))["features"]


def with_owslib(url, layer, bbox=None, where=None, crs=None, page=1000):
    from owslib.ogcapi.features import Features

    server, features = Features(url), []
    assert layer in server.feature_collections()
    given = {"bbox": bbox, "filter": where, "crs": crs, "bbox-crs": crs, "limit": page}
    parameters = {name: value for name, value in given.items() if value}
    while True:
        reply = server.collection_items(layer, offset=len(features), **parameters)
        features += reply["features"]
        if not any(link["rel"] == "next" for link in reply["links"]):
            break
    return [each | {"properties": {"id": each["id"], **each["properties"]}} for each in features]


if __name__ == "__main__":
    client, url, job, output = sys.argv[1:]
    Path(output).write_text(json.dumps(globals()[f"with_{client}"](url, **json.loads(job))))
