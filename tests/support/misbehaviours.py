"""The ways of a `ScriptedServer` that still leave every box an exact answer, and the oracle."""

from collections import Counter

import shapely
from shapely.geometry import shape

from .scripted_server import FAILURES, feature, scattered

SILENT = {"count": "never", "links": "none"}
HABITS = {
    "clamps": {},
    "refuses large limits": {"refuses_large_limits": True},
    "links after any full page": {"links": "after any full page"},
    "links to another host": {"links": "elsewhere"},
    "links to another host, refuses offsets": {"links": "elsewhere", "offsets": "refused"},
    "links past what it left out": {"links": "by the limit asked", "count": "never"},
    "always links": {"links": "always", "count": "never"},
    "has no links": {"links": "none"},
    "has no count": {"count": "never"},
    "is a gateway": {"count": "when it fits", "links": "opaque"},
    "caps silently": SILENT,
    "caps silently, at an odd number": SILENT | {"page_cap": 13},
    "caps silently, ignores offsets": SILENT | {"offsets": "ignored"},
    "caps its count": {"count_cap": 20, "links": "none"},
    "caps its count at an odd number": {"page_cap": 17, "count_cap": 17, "links": "none"},
    "caps its count above the page": {"count_cap": 50},
    "caps its count and its offsets": {"count_cap": 37, "offsets": "up to the count cap"},
    "counts the page": {"count": "of the page", "page_cap": 13},
    "shuffles": {"shuffles": True},
    "shuffles, has no count": {"shuffles": True, "count": "never", "sorts": False},
    "skips rows": {"seam": 1},
    "skips rows, has no count": {"seam": 1, "count": "never"},
    "repeats rows": {"seam": -2, "count": "never"},
    "ignores offsets": {"offsets": "ignored"},
    "pages only when sorted": {"offsets": "if sorted", "shuffles": True},
    "gives no ids": {"ids": "none", "shuffles": True},
    "numbers its rows": {"ids": "row numbers"},
    "numbers on from reply to reply": {"ids": "running"},
    "invents ids": {"ids": "new each time"},
    "matches envelopes": {"matches": "envelopes"},
    "adds the unplaced to every box": {"unplaced_match_every_box": True, "links": "none"},
    "links on from short and empty pages": {"thins": 0.85, "count": "never"},
    "flags short and empty pages": {"thins": 0.7, "count": "never", "links": "flag"},
    "answers 429 and 504": {"stumbles_every": 9},
    "fails on heavy boxes": {"heavy_answer": 40},
    **{f"answers heavy pages with {way}": {"heavy_page": 15, "failure": way} for way in FAILURES},
}
UNPLACED = feature("nowhere", None, None, serial=-1)


def awkward_layer(count, seed=0):
    """With true duplicates, far apart in the server's order, and a feature without geometry."""
    features = scattered(count, seed)
    twins = [each | {"id": f"twin of {each['id']}"} for each in features[:3]]
    return [*features, *twins, UNPLACED]


def pile(count):
    return [feature(f"p{serial}", "Point", [1, 1], serial=serial) for serial in range(count)]


def serials(features):
    return sorted(each["properties"]["serial"] for each in features)


def touching(features, box):
    window = shapely.box(*box)
    return [f for f in features if f["geometry"] and shape(f["geometry"]).intersects(window)]


class Ledger:
    """Checks answers against a layer, and that each feature has one id throughout."""

    def __init__(self, features):
        self._features = features
        self._serial_of_id = {}

    def check(self, box, found):
        assert len({each["id"] for each in found}) == len(found)
        if box is None:
            assert serials(found) == serials(self._features)
        else:
            assert serials(touching(found, box)) == serials(touching(self._features, box))
        for each in found:
            serial = each["properties"]["serial"]
            assert self._serial_of_id.setdefault(each["id"], serial) == serial
        assert not Counter(self._serial_of_id.values()) - Counter(serials(self._features))
