"""The five nearest cafés of a generated city, as a GeoDataFrame. Needs geopandas; no network."""

import tempfile
from pathlib import Path

import geopandas
import trio

import parcelmesh
from parcelmesh.sim.city import CITY_CENTRE, write_city  # sample data, not part of the API


def nearest_cafes(port: int) -> geopandas.GeoDataFrame:
    """All that a script or a notebook needs when a peer already runs."""
    cafes = parcelmesh.query("places", filter="type = 'cafe'", near=CITY_CENTRE, k=5, port=port)
    frame = geopandas.GeoDataFrame.from_features(cafes, crs="EPSG:4326")
    return frame.assign(metres=cafes.distances)


async def main(folder: Path) -> geopandas.GeoDataFrame:
    write_city(folder)
    async with parcelmesh.start(
        folder / "places.geojson", state=folder / "state", listen="127.0.0.1:0", mdns=False
    ) as peer:
        # The query blocks, and this thread has to stay free to answer it.
        return await trio.to_thread.run_sync(nearest_cafes, peer.port)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        frame = trio.run(main, Path(temporary))
    print(frame[["name", "metres", "geometry"]])
