"""Running a bench from the command line."""

import contextlib
from collections.abc import Sequence
from urllib.parse import urlsplit

import msgspec
import trio

from ...bootstrap.client.local_peer import Gateway, find_gateway
from ...cache.errors import ParcelmeshError, RequestError
from ...sim.bench.driving import MAX_CLIENTS, Driver, new_client
from ...sim.bench.figures import Figures
from ...sim.bench.plan import Setting, plan_for
from ..running import Lifetime, run
from ..terminal import printable, progress_bars, show_table

PROGRESS_SECONDS = 0.25
NOTABLY_LATE_MS = 100.0
ROW_LABELS = {
    "all": "All answers",
    "local": "  from the peer asked",
    "peers": "  needing other peers",
    "backend": "  needing the back-end",
    "invalidations": "Invalidations",
}


def run_bench(
    setting: Setting,
    ports: Sequence[int],
    urls: Sequence[str],
    clients: int | None,
    *,
    as_json: bool,
) -> None:
    if clients is not None and not 1 <= clients <= MAX_CLIENTS:
        raise RequestError(f"There cannot be {clients} clients; give from 1 to {MAX_CLIENTS}.")
    if setting.workload.updates_per_second and urls and not ports:
        raise RequestError("Invalidating needs the token of a peer on this machine; add --port.")
    gateways = [*map(find_gateway, ports), *map(_gateway_at, urls)] or [find_gateway(None)]
    plan = plan_for(setting, gateways)
    driver = Driver(plan, gateways, clients)

    async def command(lifetime: Lifetime) -> None:
        figures = await _measure(driver, len(plan.queries), lifetime)
        if as_json:
            print(msgspec.json.format(msgspec.json.encode(figures)).decode())
        else:
            _show(figures)
        if figures.failed and figures.failed == figures.queries:
            raise ParcelmeshError("No query was answered; see to the causes that are listed.")

    run(command)


def _gateway_at(url: str) -> Gateway:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url if "//" in url else f"http://{url}")
        bare = f"http://{parts.netloc}"
        is_plain = url.isprintable() and not {" ", "@"} & set(url)
        if is_plain and parts.hostname and parts.port != 0 and parts.geturl().rstrip("/") == bare:
            return Gateway(bare)
    raise RequestError("That is no gateway's address; give --gateway as http://HOST:PORT.")


async def _measure(driver: Driver, planned: int, lifetime: Lifetime) -> Figures:
    """Ctrl-C ends it early, with the figures so far."""
    interrupted = True

    async def stop_on_request(scope: trio.CancelScope) -> None:
        await lifetime.serve()
        scope.cancel()

    async def show_progress() -> None:
        with progress_bars() as show:
            while True:
                show("Asking", driver.tally.queries / planned)
                await trio.sleep(PROGRESS_SECONDS)

    client, start = new_client(), trio.current_time()
    async with client, trio.open_nursery() as nursery:
        nursery.start_soon(stop_on_request, nursery.cancel_scope)
        nursery.start_soon(show_progress)
        await driver.run(client)
        interrupted = False
        nursery.cancel_scope.cancel()
    return driver.tally.figures(trio.current_time() - start, interrupted=interrupted)


def _show(figures: Figures) -> None:
    print(
        f"{'Interrupted after ' if figures.interrupted else ''}{figures.queries:,} queries in "
        f"{figures.seconds:.1f} s: {figures.answers_per_second:,.1f} answers a second, "
        f"{figures.features:,} features, {figures.failed:,} failed.\n"
        f"Hit rate {figures.hit_rate:.1%}: {figures.local_rate:.1%} from the peer asked and "
        f"{figures.peer_rate:.1%} from others; {figures.backend_rate:.1%} from the back-end.\n"
    )
    rows = [
        [ROW_LABELS[kind], f"{t.count:,}", *(f"{ms:,.1f}" for ms in (t.p50, t.p90, t.p99, t.max))]
        for kind, t in figures.latency_ms.items()
    ]
    if rows:
        show_table(("", "Count", "p50 ms", "p90 ms", "p99 ms", "max ms"), rows)
    if figures.most_late_ms >= NOTABLY_LATE_MS:
        print(
            f"\nQueries left up to {figures.most_late_ms:,.0f} ms late, which counts as latency: "
            f"{MAX_CLIENTS} were in flight, or this machine was busy."
        )
    if figures.failures:
        print("\nFailures:")
    for cause, count in figures.failures.items():
        print(f"{count:>7,}  {printable(cause)}")
