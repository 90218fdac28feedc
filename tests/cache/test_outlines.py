import numpy as np
import pytest
import shapely

from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.geometry.outlines import Outlines

TEXTS = [
    "LINESTRING (0 0, 4 0, 4 4)",
    "POLYGON ((0 0, 9 0, 0 9, 0 0))",
    "POLYGON ((0 0, 9 0, 0 9, 0 0), (1 1, 2 1, 1 2, 1 1))",
    "MULTIPOINT (1 2, 3 4)",
    "MULTILINESTRING ((0 0, 1 1), EMPTY, (5 5, 6 6))",
    "MULTIPOLYGON (((0 0, 1 0, 0 1, 0 0)), EMPTY, ((5 5, 6 5, 5 6, 5 5)))",
    "GEOMETRYCOLLECTION (POINT EMPTY, GEOMETRYCOLLECTION (POINT (7 8), LINESTRING (0 1, 2 3)))",
    shapely.Point(0, 0).buffer(9).difference(shapely.Point(0, 0).buffer(5)).wkt,
]


@pytest.mark.parametrize("byte_order", [0, 1])
def test_the_vertices_are_those_that_geos_reads(byte_order):
    geometries = shapely.from_wkt(TEXTS)
    outlines = Outlines.of(shapely.to_wkb(geometries, byte_order=byte_order).tolist())
    rows = np.flatnonzero(~np.isnan(outlines.vertices[:, 0]))
    vertices, owners = shapely.get_coordinates(geometries, return_index=True)
    assert outlines.vertices[rows].tolist() == vertices.tolist()
    assert outlines.owners_of(rows).tolist() == owners.tolist()


def test_no_edge_joins_two_parts_or_two_shapes():
    texts = ["MULTILINESTRING ((0 0, 1 1), (5 5, 0 9))", "LINESTRING (5 0, 9 0, 0 9)"]
    outlines = Outlines.of(shapely.to_wkb(shapely.from_wkt(texts)).tolist())
    assert outlines.vertices[outlines.edges_near(Box(2, 2, 3, 3))].tolist() == [[9, 0]]
