import json

import shapely

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.query import Query
from parcelmesh.cache.sources.backend import Backend
from parcelmesh.cache.sources.files.service import FileService
from support.world import feature


async def test_layer_opens_with_its_rare_geometry_column_and_fraction():
    point = shapely.Point(1, 2)
    features = [feature(number, point, size=1, rare=None) for number in range(200)]
    features[90] = feature(90, point.buffer(1, 1), size=1)
    features[140] = feature(140, point, size=1.5)
    features[199] = feature(199, point, size=1, rare="yes")
    layer = features_from([json.dumps(each).encode() for each in features])
    page = await read_page(Backend(FileService({"things": layer})), Query("things", limit=3))
    assert {json.loads(text)["id"] for text in page.features.encoded} == {90, 140, 199}
