"""`seed`."""

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote

import msgspec

from ...bootstrap.client.local_peer import STATUS_SECONDS, Gateway, Whereabouts
from ...cache.errors import RequestError
from ...cache.sources.files.options import FileOptions
from ...overlay.seeding.orders import (
    MAX_COPIES,
    MAX_LABEL_CHARACTERS,
    Estimate,
    Loaded,
    Order,
    PinStatus,
    Step,
)
from ..terminal import printable, show_facts, show_table, size_text

if TYPE_CHECKING:
    import shapely

STEP_SECONDS = 3_600.0  # a back-end may allow very few requests a minute


class _Status(msgspec.Struct):
    pins: list[PinStatus]


class Request(NamedTuple):
    """The command's flags."""

    layer: str | None
    bbox: str | None
    area: Path | None
    files: FileOptions
    pin: bool
    copies: int | None
    only_estimate: bool
    unpin: str | None
    list_pins: bool


def run_seed(request: Request, peer: Whereabouts) -> None:
    layer, unpin = request.layer, request.unpin
    if [layer is not None, unpin is not None, request.list_pins].count(True) != 1:
        raise RequestError("Seeding does one thing at a time; give a LAYER, --list or --unpin PIN.")
    if layer is not None:
        order = _order_for(layer, request)
        _seed(peer.find(), order, only_estimate=request.only_estimate)
    elif unpin is not None:
        target = f"/pins/{quote(unpin, safe='') or '-'}"
        peer.find().delete(target, dict[str, str], STATUS_SECONDS)
        print("Unpinned; its ground stays cached until the room is needed.")
    else:
        _show_pins(peer.find())


def _order_for(layer: str, request: Request) -> Order:
    """Copies are kept only of what is pinned, so asking for some pins the area."""
    import shapely

    from ...cache.geometry.boxes import parse_bbox, region_of
    from ...overlay.seeding.ground import cells_over

    area, bbox, copies = request.area, request.bbox, request.copies
    if copies is not None and not 1 <= copies <= MAX_COPIES:
        raise RequestError(f"There cannot be {copies} copies; ask for 1 to {MAX_COPIES}.")
    if area is not None and bbox is None:
        label, shape = area.name, _shape_in(area, request.files)
    elif bbox is not None and area is None:
        label, shape = bbox, shapely.union_all([b.shape() for b in region_of(parse_bbox(bbox))])
    else:
        raise RequestError("One area is needed; give either --bbox W,S,E,N or --area FILE.")
    if not (ground := tuple(cells_over(shape))):
        raise RequestError(f"{label} has no ground on Earth; give an area in degrees.")
    pin = request.pin or copies is not None
    return Order(layer, ground, printable(label)[:MAX_LABEL_CHARACTERS], pin, copies)


def _seed(gateway: Gateway, order: Order, *, only_estimate: bool) -> None:
    try:
        estimate = gateway.post("/seed/estimate", order, Estimate, STEP_SECONDS)
        _show_estimate(estimate, order)
        if estimate.refusal:
            raise RequestError(estimate.refusal)
        if not only_estimate:
            _show_outcome(_load(gateway, order, estimate), order, estimate.copies)
    except KeyboardInterrupt:
        print("Stopped; what was loaded stays, and the same command goes on.", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)


def _show_pins(gateway: Gateway) -> None:
    if pins := gateway.get("/status", _Status, STATUS_SECONDS).pins:
        show_table(["Pin", "Layer", "Area", "Features", "Size", "Copies"], map(_row, pins))
    else:
        print("Nothing is pinned.")


def _shape_in(path: Path, files: FileOptions) -> "shapely.Geometry":
    import shapely

    from ...cache.sources.files.formats import layers_in

    layers = [layer.features.geometries() for _, layer in layers_in(path, files)]
    shapes: list[shapely.Geometry] = [shape for each in layers for shape in each if shape]
    return shapely.union_all(shapely.make_valid(shapes))


def _load(gateway: Gateway, order: Order, estimate: Estimate) -> list[Loaded]:
    from rich.console import Console
    from rich.progress import Progress

    console, steps = Console(stderr=True), list[Loaded]()
    position, done = 0, 0
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        bar = progress.add_task("Seeding", total=estimate.features if estimate.counted else None)
        while position is not None:
            step = Step(order, estimate.batch_load, position)
            steps.append(gateway.post("/seed/step", step, Loaded, STEP_SECONDS))
            position, done = steps[-1].position, done + steps[-1].features
            progress.update(bar, completed=min(done, 0.99 * estimate.features))
    return steps


def _show_estimate(estimate: Estimate, order: Order) -> None:
    about = "about" if estimate.counted else "at least"
    where = "for pins, on all peers" if order.pin else "on this peer"
    facts = {
        "Features": f"{about} {estimate.features:,}, of which {estimate.held_features:,} are held",
        "Memory": f"{estimate.copies} x {size_text(estimate.size_bytes)}, "
        f"of {size_text(estimate.free_bytes)} free {where}",
        "Requests": f"{about} {estimate.requests:,}, and more for what has expired",
    }
    if estimate.strict:
        facts["Offline"] = "not served, as the layer is strict; for a trip, start without --strict"
    show_facts(facts)


def _show_outcome(steps: list[Loaded], order: Order, copies: int) -> None:
    size = size_text(sum(step.size_bytes for step in steps))
    fetched = sum(step.fetched for step in steps)
    kept = f"Pinned, in {copies} {'copy' if copies == 1 else 'copies'}" if order.pin else "Loaded"
    print(f"{kept}: {size}, with {fetched:,} more features from the back-end.")
    if any(step.stale for step in steps):
        print("Some of it is stale, as the back-end failed; seed again later.", file=sys.stderr)


def _row(pin: PinStatus) -> list[str]:
    copies = f"{pin.complete_copies} of {pin.copies}"
    if not pin.loaded:
        copies += ", not all loaded"
    elif pin.complete_copies < pin.copies:
        copies += f", {pin.in_place:.0%} in place"
    return [pin.id, pin.layer, pin.label, f"{pin.features:,}", size_text(pin.size_bytes), copies]
