"""A result over time, as CSV and as plots."""

import csv
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from .results import OVERLAY, Result, Sample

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
    scenario = result.scenario
    figure.suptitle(
        f"{scenario.peers:,} peers on {scenario.topology}, "
        f"{scenario.capacity:,} {scenario.capacity_unit} each, seed {scenario.seed}"
    )
    panels = list(figure.subplots(2, 4, sharex=True).flat)
    hits, origins, backend, load, deviation, hops, messages, traffic = panels
    overlay = result.series[OVERLAY]
    times = [sample.start + sample.seconds / 2 for sample in overlay]

    def draw(axes: Any, title: str, measure: _Measure, system: str = OVERLAY, **style: str) -> None:
        colour = _BASELINE_COLOURS.get(system, _OVERLAY_COLOUR)
        values = [measure(sample) for sample in result.series[system]]
        axes.plot(times, values, marker=".", color=colour, **style)
        axes.set_title(title)

    for system in result.series:
        draw(hits, "Hit rate, %", lambda s: 100 * s.hit_rate, system, label=system)
        title = "Back-end requests a second"
        draw(backend, title, lambda s: s.backend_requests / s.seconds, system, label=system)
    origins.stackplot(
        times,
        *zip(
            *((100 * s.local_rate, 100 * s.peer_rate, 100 * s.backend_rate) for s in overlay),
            strict=True,
        ),
        labels=("own cache", "other peers", "back-end"),
        colors=(_OVERLAY_COLOUR, "#9ccbe8", "#dddddd"),
    )
    origins.set_title("The overlay's answers by origin, %")
    title = "A peer's requests a second"
    draw(load, title, lambda s: s.busiest_load, label="busiest")
    draw(load, title, lambda s: s.mean_load, label="mean", linestyle="--")
    draw(deviation, "Deviation measure (1 is even)", lambda s: s.deviation)
    draw(hops, "Hops to the first owner", lambda s: s.hops)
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
