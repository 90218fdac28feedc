"""Many clients at one warm peer."""

import selectors
import time

import numpy as np

from support.system.porto import porto_trace

from .client import PATIENCE_SECONDS, items
from .table import Row
from .truth import porto
from .warm import LAYER, warm_peers
from .warming import LOCAL_HIT

FEW, MANY = 4, 64
ROUNDS = 4
CHECK_EVERY = 200


def flat_out(clients, windows):
    """Each client asks again as soon as it has its answer. Gives the seconds and the latencies."""
    waiting, latencies, sample = list(windows), [], {}
    with selectors.DefaultSelector() as selector:

        def ask(client):
            window = waiting.pop()
            selector.register(
                client.socket, selectors.EVENT_READ, (client, window, time.perf_counter())
            )
            client.send(items(LAYER, window))

        began = time.perf_counter()
        for client in clients:
            ask(client)
        while len(latencies) < len(windows):
            ready = selector.select(PATIENCE_SECONDS)
            assert ready, "The peer has stopped answering."
            for key, _ in ready:
                client, window, sent = key.data
                if not client.receive():
                    continue
                latencies.append(time.perf_counter() - sent)
                assert LOCAL_HIT in client.head, f"{window} was not warm."
                if len(latencies) % CHECK_EVERY == 1:
                    sample[window] = client.body
                selector.unregister(client.socket)
                if waiting:
                    ask(client)
        seconds = time.perf_counter() - began
    for window, body in sample.items():
        porto().check_body(window, body)
    return seconds, latencies


def many_clients(rig):
    size, rounds = rig.count(1_000, 200), rig.count(ROUNDS, 1)
    windows = porto_trace(size * rounds, seed=6)
    # Both crowds get the same work, in windows that differ by a tenth of a metre.
    work = {FEW: windows, MANY: [tuple(edge + 1e-6 for edge in window) for window in windows]}
    (peer,) = warm_peers(rig, windows, margin_metres=1)
    seconds, latencies = dict.fromkeys(work, 0.0), {crowd: [] for crowd in work}
    clients = [rig.client(peer.url) for _ in range(MANY)]
    for start in range(0, len(windows), size):
        for crowd, questions in work.items():
            for client in clients[:crowd]:
                client.reconnect()
                client.ask("/conformance")
            spent, each = flat_out(clients[:crowd], questions[start : start + size])
            seconds[crowd] += spent
            latencies[crowd] += each
    few, many = (1000 * seconds[crowd] / len(windows) for crowd in work)
    yield Row(f"{MANY} clients: time between answers", "ms", many, f"{FEW} clients", few, "≤ 1")
    median, p99 = 1000 * np.percentile(latencies[MANY], [50, 99])
    yield Row(f"{MANY} clients: p99", "ms", p99, "median", median, "≤ 5")
