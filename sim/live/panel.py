"""The page's controls over a simulation."""

from collections.abc import Sequence

from msgspec.structs import replace

from ...gateway.page.view import Control, Value
from ...overlay.balancing import Balancing, Density
from .pacing import Pacer
from .world import World

MIN_SPEED = 0.5
MAX_SPEED = 30.0
KEEPING_UP = 0.9  # of the speed that was asked for


class Panel:
    def __init__(self, world: World, pacer: Pacer) -> None:
        self._world = world
        self._pacer = pacer

    def listed(self) -> Sequence[Control]:
        world, pacer = self._world, self._pacer
        speed, reached = pacer.speed, pacer.reached
        label = "Speed"
        if reached is not None and reached < KEEPING_UP * speed:
            label += f" ({reached:.2g} reached)"
        spot = [Control("hot-spot", "Move the nearest hot spot", "place")]
        return [
            Control("pause", "Pause", "switch", pacer.is_paused),
            Control("speed", label, "slider", speed, MIN_SPEED, MAX_SPEED, MIN_SPEED),
            *(spot if world.has_spots else ()),
            Control("watch", "Watch", "peer"),
            *balancing_controls(world.topology, world.balancing),
        ]

    async def apply(self, name: str, value: Value) -> None:
        world, pacer = self._world, self._pacer
        match name, value:
            # These two do not wait for the simulation, however far behind it is.
            case "pause", bool(is_paused):
                pacer.is_paused = is_paused
            case "speed", float(speed):
                pacer.speed = speed
            case "hot-spot", tuple(point):
                await pacer.look(lambda: world.move_spot(point))
            case "watch", str(peer):
                await pacer.look(lambda: world.watch(peer))
            case _:
                await pacer.look(lambda: world.retune(retuned(world.balancing, name, value)))


def balancing_controls(topology: str, now: Balancing) -> list[Control]:
    """Those that bear on this topology. Springs move a moored focus as Delaunay does."""
    controls = [
        Control("enabled", "Follow the load", "switch", now.enabled),
        Control("busy", "Busy above (fair shares)", "slider", now.busy, 1.2, 5.0, 0.1),
    ]
    if topology == "springs":
        controls += [
            Control("alpha", "Alpha: load to data", "slider", now.alpha, 0.0, 1.0, 0.05),
            Control("beta", "Beta: contraction", "slider", now.beta, 0.0, 40.0, 0.5),
        ]
    if topology == "delaunay":
        data = now.density.data / (now.density.data + now.density.load or 1)
        controls += [Control("data", "Density: load to data", "slider", data, 0.0, 1.0, 0.05)]
    if topology in ("delaunay", "springs"):
        controls += [
            Control("step", "MacQueen's least step", "slider", now.step, 0.05, 1.0, 0.05),
            Control("lean", "Lean to busy neighbours", "slider", now.lean, 0.0, 3.0, 0.25),
        ]
    return controls


def retuned(now: Balancing, name: str, value: Value) -> Balancing:
    match name, value:
        case "data", float(weight):
            return replace(now, density=Density(now.density.area, weight, 1 - weight))
        case _:
            return replace(now, **{name: value})
