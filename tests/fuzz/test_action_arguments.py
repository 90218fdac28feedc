"""Odd arguments, from a holder of the token, for every route that changes state."""

import json
import random
from urllib.parse import quote, urlsplit

import numpy as np
import pyogrio.raw
import shapely

from parcelmesh.bootstrap.backend import serve_files
from parcelmesh.bootstrap.peer import start_overlay
from parcelmesh.cache.geometry.cells import ROOT
from support.fuzzing import ODD_VALUES, mutated_bytes, mutated_tree, seeds
from support.local_peers import on_loopback, write_layer
from support.raw_http import HOST, connected, request
from support.world import LAYER, feature, scatter

ORDER = {"layer": LAYER, "cells": [ROOT], "label": "town", "pin": True, "copies": 1}
CALLS = (
    ("POST", f"/collections/{LAYER}/invalidate", {"bbox": [1, 2, 3, 4]}),
    ("POST", f"/collections/{LAYER}/invalidate", {"bbox": "1,2,3,4"}),
    ("POST", "/seed/estimate", ORDER),
    ("POST", "/seed/step", {"order": ORDER, "batch_load": 1000, "position": 0}),
    ("DELETE", "/pins/0a", {}),
)


async def test_no_arguments_are_a_bug(tmp_path, caplog):
    state = tmp_path / "state"
    async with start_overlay(write_layer(tmp_path, scatter(1, 10)), on_loopback(state)) as peer:
        token = json.loads((state / "token.json").read_text())["token"]

        async def status_of(method, target, body):
            headers = f"Authorization: Bearer {token}", f"Content-Length: {len(body)}"
            async with connected(urlsplit(peer.url).port) as client:
                return (await client.ask(request(target, method, *headers, body=body))).status

        for method, target, arguments in CALLS[:-1]:
            assert await status_of(method, target, json.dumps(arguments).encode()) == 200
        for seed in seeds(40):
            rng = random.Random(seed)
            method, target, arguments = rng.choice(CALLS)
            body = json.dumps(mutated_tree(rng, arguments)).encode()
            if rng.random() < 0.2:
                body = mutated_bytes(rng, body)
            elif arguments and rng.random() < 0.2:
                name = rng.choice(list(arguments))
                target += f"?{name}={quote(str(rng.choice(ODD_VALUES)))}"
                body = json.dumps({k: v for k, v in arguments.items() if k != name}).encode()
            assert await status_of(method, target, body) < 500, f"The seed was {seed}: {body}"
            assert not any(record.exc_info for record in caplog.records), f"The seed was {seed}."


async def test_no_write_is_a_bug_and_none_comes_from_a_stranger(tmp_path, monkeypatch, caplog):
    path, token = str(tmp_path / "trees.gpkg"), "a-secret-of-some-length"
    points, columns = shapely.to_wkb([shapely.Point(1, 2)]), [np.array([1]), np.array([1.5])]
    pyogrio.raw.write(
        path, points, columns, ["age", "girth"], geometry_type="Point", crs="EPSG:4326"
    )
    monkeypatch.setenv("PARCELMESH_WRITE_TOKEN", token)
    bearer, items = f"Authorization: Bearer {token}", "/collections/trees/items"
    tree = feature(1, shapely.Point(3, 4), age=2, girth=0.5)
    writes = [(items, "POST"), (f"{items}/1", "PUT"), (f"{items}/1", "DELETE")]
    async with serve_files([path], HOST, 0, writable=True, cors_origins=["http://a"]) as served:

        async def status_of(write, body, *headers, **options):
            headers += ("Content-Type: application/json", f"Content-Length: {len(body)}")
            async with connected(urlsplit(served.url).port) as client:
                return (await client.ask(request(*write, *headers, body=body, **options))).status

        body = json.dumps(tree).encode()
        for write in writes:
            assert await status_of(write, body) == 401
            assert await status_of(write, body, bearer, "Origin: http://a") == 403
            assert await status_of(write, body, bearer, host="rebound.example") == 403
        assert await status_of(writes[1], body, bearer) == 204
        for seed in seeds(20):
            rng = random.Random(seed)
            body = json.dumps(mutated_tree(rng, json.loads(json.dumps(tree)))).encode()
            body = mutated_bytes(rng, body) if rng.random() < 0.2 else body
            odd_id = f"{items}/{quote(str(rng.choice(ODD_VALUES)))}", rng.choice(("PUT", "DELETE"))
            write = rng.choice((*writes[:2], odd_id))
            assert await status_of(write, body, bearer) < 500, f"The seed was {seed}: {body}"
            assert not caplog.records, f"The seed was {seed}."
