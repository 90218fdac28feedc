"""`sim --live`."""

from ...bootstrap.claims import require_free
from ...bootstrap.settings import LOOPBACK
from ...sim.live.front import open_live
from ...sim.scenario import Scenario
from ..running import Lifetime, run
from .presenting import open_page, present


def run_live(scenario: Scenario, pause_at: float, port: int | None, *, browser: bool) -> None:
    require_free(LOOPBACK, port, "--port")

    async def command(lifetime: Lifetime) -> None:
        print(
            f"Simulating {scenario.peers:,} peers ({scenario.topology}) until Ctrl-C.", flush=True
        )
        async with (
            open_live(scenario, pause_at) as live,
            open_page(live.app, live.token, port) as address,
        ):
            present(address, browser=browser)
            await lifetime.serve()
        total = live.total
        print(
            f"Of {total.queries:,} queries, {total.checked:,} were checked and found exact, "
            f"and {total.failed:,} failed."
        )

    run(command)
