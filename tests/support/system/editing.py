"""Writers that log what they did, and the check of answers against that log."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import httpx2
import shapely

from .lan import _enter_namespace
from .processes import PATIENCE_SECONDS


@dataclass(frozen=True)
class Write:
    """It took effect at some moment between `began` and `ended`."""

    key: int
    value: tuple | None
    """The feature's `n` and its geometry; `None` for a deletion."""
    began: float
    ended: float


@dataclass(frozen=True)
class Answer:
    selects: object
    """Whether a geometry and an `n` match the query."""
    found: list
    """Each feature's id and `n`. No two writes give the same `n`."""
    began: float
    ended: float


def is_explained(answer, writes):
    """Whether at some moment of the query, every feature can have been as the answer has it.

    `writes` are in the order of their end, and those of one feature do not overlap.
    """
    found = dict(answer.found)
    histories = {key: [] for key in found}
    for write in writes:
        histories.setdefault(write.key, []).append(write)

    def may_be(key, moment):
        done = [None] + [each.value for each in histories[key] if each.ended < moment]
        doing = [each.value for each in histories[key] if each.began <= moment <= each.ended]
        return any(
            found.get(key) == (value[0] if value and answer.selects(*value) else None)
            for value in (done[-1], *doing)
        )

    moments = [answer.began, *(w.began for w in writes if answer.began < w.began < answer.ended)]
    return len(found) == len(answer.found) and any(
        all(may_be(key, moment) for key in histories) for moment in moments
    )


def read_answer(client, url, selects):
    """Every page; `None` if the peer says that edits got in the way."""
    found, began = [], time.monotonic()
    while url:
        reply = client.get(url)
        if reply.status_code in (409, 503) and "edited" in reply.text:
            return None
        assert reply.status_code == 200, reply.text
        page = reply.json()
        found += [(int(each["id"]), each["properties"]["n"]) for each in page["features"]]
        url = next((link["href"] for link in page["links"] if link["rel"] == "next"), None)
    return Answer(selects, found, began, time.monotonic())


def geojson(value):
    n, shape = value
    geometry = shape and json.loads(shapely.to_geojson(shape))
    return {"type": "Feature", "geometry": geometry, "properties": {"n": n}}


def run_together(jobs):
    """Each job is a host and a function, which gets an HTTP client on that host."""

    def on_host(host, job):
        _enter_namespace(host.namespace)
        with httpx2.Client(trust_env=False, verify=False, timeout=PATIENCE_SECONDS) as client:
            return job(client)

    with ThreadPoolExecutor(len(jobs)) as pool:
        return [future.result() for future in [pool.submit(on_host, *job) for job in jobs]]
