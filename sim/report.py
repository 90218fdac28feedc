"""A result over time, as CSV and as plots."""

import csv
import math
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from .results import OVERLAY, Result, Sample
from .scenario import Scenario

COLUMNS = (
    *("start", "seconds", "peers", "queries", "failed", "checked"),
    *("hit_rate", "local_rate", "peer_rate", "backend_rate"),
    *("backend_queries", "backend_requests", "backend_features"),
    *("busiest_load", "mean_load", "deviation", "hops", "messages", "bytes"),
)
_DECIMALS = 4
_BASELINE_COLOURS = {"pooled": "#009e73", "isolated": "#e69f00", "none": "#777777"}
_OVERLAY_COLOUR = "#0072b2"

_Measure = Callable[[Sample], float]


def write_csv(result: Result, path: Path) -> None:
    """A row for each system and sample."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["system", *COLUMNS])
        for system, samples in result.series.items():
            for sample in samples:
                writer.writerow([system, *(round(getattr(sample, c), _DECIMALS) for c in COLUMNS)])


def can_plot() -> bool:
    return find_spec("matplotlib") is not None


def write_plots(result: Result, path: Path) -> None:
    """One image, of the kind that the suffix says. Needs matplotlib."""
    from matplotlib.figure import Figure

    figure: Any = Figure(figsize=(15, 7.5), layout="constrained")
    figure.suptitle(_title(result.scenario))
    panels = list(figure.subplots(2, 4, sharex=True).flat)
    hits, origins, backend, load, deviation, hops, messages, traffic = panels
    overlay = result.series[OVERLAY]
    times = [sample.start + sample.seconds / 2 for sample in overlay]

    def draw(axes: Any, title: str, measure: _Measure, system: str = OVERLAY, **style: str) -> None:
        colour = _BASELINE_COLOURS.get(system, _OVERLAY_COLOUR)
        values = [measure(sample) for sample in result.series[system]]
        # Wide, so that the overlay still shows where a baseline runs along it.
        width = 3 if system == OVERLAY else 1.25
        axes.plot(times, values, marker=".", color=colour, linewidth=width, **style)
        axes.set_title(title)

    for system in result.series:
        draw(hits, "Hit rate, %", lambda s: _percent(s, s.hit_rate), system, label=system)
        title = "Back-end requests a second"
        draw(backend, title, lambda s: s.backend_requests / s.seconds, system, label=system)
    _draw_origins(origins, overlay)
    title = "A peer's requests a second"
    draw(load, title, lambda s: s.busiest_load, label="busiest")
    draw(load, title, lambda s: s.mean_load, label="mean", linestyle="--")
    draw(deviation, "Deviation measure (1 is even)", lambda s: s.deviation)
    draw(hops, "Hops to the first owner", lambda s: s.hops if s.routed else math.nan)
    draw(messages, "Messages a second", lambda s: s.messages / s.seconds)
    draw(traffic, "Kilobytes a second", lambda s: s.bytes / s.seconds / 1e3)
    for axes in panels:
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        axes.grid(alpha=0.3)
    for axes, top in ((hits, 102), (origins, 100), (deviation, 1.02)):
        axes.set_ylim(0, top)
    for axes in (hits, origins, backend, load):
        axes.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.02),
            ncols=4,
            frameon=False,
            fontsize="small",
            columnspacing=1,
        )
    figure.supxlabel("Virtual seconds")
    figure.savefig(path)


def _draw_origins(axes: Any, samples: list[Sample]) -> None:
    """As bars, since an area would vanish between stretches in which nobody asked."""
    starts, widths = [s.start for s in samples], [s.seconds for s in samples]
    layers = (
        ("back-end", "#dddddd", [100 * (s.hit_rate + s.backend_rate) for s in samples]),
        ("other peers", "#9ccbe8", [100 * s.hit_rate for s in samples]),
        ("own cache", _OVERLAY_COLOUR, [100 * s.local_rate for s in samples]),
    )
    for label, colour, tops in layers:  # each covers the foot of the one before
        axes.bar(starts, tops, widths, align="edge", color=colour, label=label)
    axes.set_title("The overlay's answers by origin, %")


def _title(scenario: Scenario) -> str:
    sizes = sorted({min(scenario.capacities), max(scenario.capacities)})
    return (
        f"{scenario.peers:,} peers on {scenario.topology}, "
        f"{' to '.join(f'{size:,}' for size in sizes)} {scenario.capacity_unit} each, "
        f"seed {scenario.seed}"
    )


def _percent(sample: Sample, share: float) -> float:
    """A gap in the line where nobody asked, since 0 would read as all misses."""
    return 100 * share if sample.queries else math.nan
