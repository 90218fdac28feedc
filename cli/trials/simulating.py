"""Running a simulation from the command line."""

import math
import re
from collections.abc import Generator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...bootstrap.settings import DEFAULT_TOPOLOGY, parse_size
from ...cache.errors import RequestError
from ...overlay.balancing import Balancing
from ...sim import report
from ...sim.results import OVERLAY, Result
from ...sim.scenario import BASELINES, DataFile, Generated, Scenario
from ...sim.simulation import run
from ...sim.trace import read_trace
from ..terminal import printable, progress_bars, show_table, size_text
from .workload_flags import workload_from


def simulate(scenario: Scenario, out: Path | None) -> None:
    if out is not None:
        with writing_to(out):  # before the run, which may be long
            out.mkdir(parents=True, exist_ok=True)
    with progress_bars() as progress:
        result = run(scenario, progress)
    _summarise(result)
    if out is None:
        return
    with writing_to(out):
        report.write_csv(result, out / "samples.csv")
        if report.can_plot():
            report.write_plots(result, out / "plots.png")
            print(f"Wrote samples.csv and plots.png to {printable(str(out))}.")
        else:
            print(f"Wrote samples.csv to {printable(str(out))}. Plots need parcelmesh[plot].")


def scenario_from(given: Mapping[str, Any]) -> Scenario:
    """From the flags of `sim`, by name."""
    if given["data"] is None:
        width, height = _kilometres(given["extent"])
        data = Generated(given["features"], 1000 * width, 1000 * height, given["terrain"])
    else:
        data = DataFile(given["data"], given["layer"], given["type_property"], given["files"])
    capacity = given["capacity"].strip()
    in_features = capacity.isdecimal()
    if not (in_features or capacity[-1:].isalpha()):
        raise RequestError(
            f"{capacity[:40]!r} is no capacity; give a whole number of features, such as 1000, "
            "or a size with its unit, such as 2MB."
        )
    seconds = given["seconds"]
    if given["trace"] is not None:  # or the half that is summarised might be silence
        seconds = min(seconds, math.floor(read_trace(given["trace"])[-1].seconds) + 1.0)
    return Scenario(
        data,
        workload_from(given),
        peers=given["peers"],
        capacity=int(capacity) if in_features else parse_size(capacity),
        capacity_unit="features" if in_features else "bytes",
        capacity_factors=tuple(given["capacity_factor"] or (1.0,)),
        late_peers=given["late_peers"],
        joining_seconds=seconds / 2,
        topology=given["topology"] or DEFAULT_TOPOLOGY,
        balancing=Balancing(enabled=not given["no_balance"]),
        routing=given["routing"],
        local_copies=not given["no_local_copies"],
        baselines=() if given["no_baselines"] else BASELINES,
        seconds=seconds,
        sample_seconds=seconds / 20,
        seed=given["seed"],
    )


def _kilometres(extent: str) -> tuple[float, float]:
    sides = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*x\s*(\d+(?:\.\d+)?)\s*", extent.lower())
    if sides is None:
        raise RequestError(f"{extent[:40]!r} is no extent; give kilometres, such as 32x35.")
    return float(sides[1]), float(sides[2])


def _summarise(result: Result) -> None:
    half = result.scenario.seconds / 2
    since = half if result.total(since=half).queries else 0.0
    totals = {system: result.total(system, since=since) for system in result.series}
    overlay, whole = totals[OVERLAY], result.total()
    print(f"The last {overlay.seconds:g} virtual seconds, {overlay.queries:,} queries:")
    rows: list[list[str]] = []
    for system, total in totals.items():
        rates = total.hit_rate, total.local_rate, total.peer_rate, total.backend_rate
        requests = total.backend_requests / total.seconds
        rows.append([system, *(f"{rate:.1%}" for rate in rates), f"{requests:.1f}"])
    show_table(("", "Hits", "Own", "Peers", "Back-end", "Back-end requests/s"), rows)
    print(
        f"A peer serves {overlay.mean_load:.2f} requests a second, "
        f"the busiest {overlay.busiest_load:.2f}; deviation measure {overlay.deviation:.2f}.\n"
        f"{overlay.hops:.2f} hops to the first owner; {overlay.messages / overlay.seconds:,.0f} "
        f"messages and {size_text(round(overlay.bytes / overlay.seconds))} a second.\n"
        f"In the whole run, {whole.checked:,} answers were checked and found exact, "
        f"and {whole.failed:,} queries failed."
    )
    if not whole.backend_features:
        print("No query came near a feature; check that the workload falls on the data.")


@contextmanager
def writing_to(folder: Path) -> Generator[None]:
    try:
        yield
    except OSError as error:
        raise RequestError(
            f"Cannot write to {folder} ({error.strerror}); give another --out."
        ) from error
