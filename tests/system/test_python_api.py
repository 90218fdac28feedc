"""The example runs as a user would run it, on a host with no route to anywhere."""

import sys

import pyproj

from parcelmesh.sim.city import CITY_CENTRE, generate_city
from support.system.prerequisites import CHECKOUT

RUN_AND_DESCRIBE = """
import runpy, sys
frame = runpy.run_path(sys.argv[1], run_name="__main__")["frame"]
print(type(frame).__name__, frame.crs, *(f"{n}:{m:.0f}" for n, m in zip(frame.name, frame.metres)))
"""


def test_the_example_ends_in_a_geodataframe_of_the_nearest_cafes(lan):
    earth = pyproj.Geod(ellps="WGS84")
    cafes = sorted(
        (earth.inv(*CITY_CENTRE, *place["geometry"]["coordinates"])[2], place["properties"]["name"])
        for place in generate_city()["places"]
        if place["properties"]["type"] == "cafe"
    )
    expected = " ".join(f"{name}:{metres:.0f}" for metres, name in cafes[:5])
    example = CHECKOUT / "examples" / "nearest_cafes.py"
    output = lan.add_host("laptop").run(sys.executable, "-c", RUN_AND_DESCRIBE, example)
    assert output.splitlines()[-1] == f"GeoDataFrame EPSG:4326 {expected}"
