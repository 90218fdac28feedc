"""A peer's pins between runs, and the routes by which its user seeds."""

from collections.abc import Mapping
from typing import Any

import shapely
import trio
from msgspec import Struct

from ..cache.geometry.boxes import region_of
from ..gateway.actions import Action, NoArguments
from ..overlay.seeding.ground import cells_over
from ..overlay.seeding.orders import Estimate, Loaded, Order, Step
from ..overlay.seeding.pins import Pin
from ..overlay.seeding.seeder import Seeder
from .storage.notebook import Note, Notebook


class Pins(Note, frozen=True):
    key = "pins"
    entries: tuple[Pin, ...]


class Area(Struct, forbid_unknown_fields=True):
    bbox: list[float]


def remember_pins(seeder: Seeder, notebook: Notebook) -> None:
    """Call this before parcels are restored, so that the pinned are the last to be evicted."""
    bulletin = seeder.bulletin
    if saved := notebook.read(Pins):
        bulletin.restore(saved.entries)

    def note() -> None:
        if bulletin.board.entries:
            notebook.put(Pins(tuple(bulletin.board.entries.values())))

    bulletin.watch(note)


def seeding_actions(seeder: Seeder) -> list[Action[Any]]:
    async def ground(_: Mapping[str, str], area: Area) -> dict[str, list[int]]:
        """For the map page, which has no geometry library."""
        shape = shapely.union_all([box.shape() for box in region_of(area.bbox)])
        return {"cells": await trio.to_thread.run_sync(cells_over, shape)}

    async def estimate(_: Mapping[str, str], order: Order) -> Estimate:
        return await seeder.estimate(order)

    async def step(_: Mapping[str, str], step: Step) -> Loaded:
        return await seeder.step(step)

    async def unpin(path: Mapping[str, str], _: NoArguments) -> dict[str, str]:
        seeder.unpin(path["pin"])
        return {"unpinned": path["pin"]}

    return [
        Action("POST", "/seed/cells", Area, ground),
        Action("POST", "/seed/estimate", Order, estimate),
        Action("POST", "/seed/step", Step, step),
        Action("DELETE", "/pins/{pin}", NoArguments, unpin),
    ]
