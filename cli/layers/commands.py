"""The commands that ask a running peer about a layer, and their flags."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from .. import flags
from ..groups import with_groups

if TYPE_CHECKING:
    from ...bootstrap.client.local_peer import Whereabouts
    from ...cache.sources.files.options import FileOptions


@with_groups(peer=flags.local_peer)
def query(
    peer: "Whereabouts",
    layer: Annotated[str, Argument(help="A layer of the back-end.")],
    bbox: Annotated[
        str | None, flags.condition("W,S,E,N", "Longitudes and latitudes. Default: anywhere.")
    ] = None,
    cql2: Annotated[
        str | None, flags.condition("CQL2", "Text or JSON: 'levels > 5'.", "--filter")
    ] = None,
    datetime: Annotated[
        str | None, flags.condition("TIME[/TIME]", "An instant or an interval; '..' is open.")
    ] = None,
    where: Annotated[
        list[str] | None, flags.condition("NAME=VALUE", "A property's value. May be repeated.")
    ] = None,
    types: Annotated[
        str | None, flags.condition("TYPE,...", "Any of these types, or of their subtypes.")
    ] = None,
    near: Annotated[
        str | None, flags.condition("LON,LAT", "Nearest first. Needs -k, --radius or both.")
    ] = None,
    k: Annotated[str | None, flags.condition("N", "The N nearest.", "-k", "--k")] = None,
    radius: Annotated[str | None, flags.condition("METRES", "No further than this.")] = None,
    feature_id: Annotated[
        str | None, flags.condition("ID", "One feature. Takes no other condition.", "--id")
    ] = None,
    properties: Annotated[
        str | None, Option(metavar="NAME,...", help="The columns to give. Default: all.")
    ] = None,
    limit: Annotated[int | None, Option(metavar="N", help="Stop after N features.")] = None,
    form: Annotated[
        str | None,
        Option(
            "--format",
            metavar="geojson|table|csv|gpkg",
            help="Default: what the name of --output shows, or else geojson.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Replaced once the answer is whole."),
    ] = None,
    explain: Annotated[
        bool, Option("--explain", help="Show on standard error where the features came from.")
    ] = False,
    max_age: flags.AskedAge = None,
    only_if_cached: flags.OnlyIfCached = False,
    partial: flags.Partial = False,
) -> None:
    """Write the features that meet every condition, by default as GeoJSON on standard output."""
    from ...bootstrap.client.pages import Question
    from .query import parse_where, run_query

    question = Question(
        layer=layer,
        id=feature_id,
        bbox=bbox,
        filter=cql2,
        datetime=datetime,
        where=tuple(map(parse_where, where or ())),
        types=types,
        properties=properties,
        near=near,
        k=k,
        radius=radius,
        limit=limit,
        explain=explain,
        max_age=max_age,
        only_if_cached=only_if_cached,
        partial=partial,
    )
    run_query(question, peer, form, output)


@with_groups(peer=flags.local_peer)
def invalidate(
    peer: "Whereabouts",
    layer: Annotated[str, Argument(help="The layer that has changed at the back-end.")],
    bbox: Annotated[
        str | None, Option(metavar="W,S,E,N", help="Where it has changed. Default: everywhere.")
    ] = None,
) -> None:
    """Have every peer drop its copies, so that the next query fetches them again."""
    from .invalidate import run_invalidate

    run_invalidate(peer.find(), layer, bbox)


@with_groups(peer=flags.local_peer, files=flags.file_options)
def seed(
    peer: "Whereabouts",
    files: "FileOptions",
    layer: Annotated[str | None, Argument(help="A layer of the back-end.")] = None,
    bbox: Annotated[str | None, Option(metavar="W,S,E,N", help="The area, as a box.")] = None,
    area: Annotated[
        Path | None, Option(metavar="FILE", help="The area, as the shapes in a vector file.")
    ] = None,
    pin: Annotated[bool, Option("--pin", help="Never evict it, and restore lost copies.")] = False,
    copies: Annotated[
        int | None, Option(metavar="N", help="Pin it, with each part on N peers. Default: 1.")
    ] = None,
    estimate: Annotated[bool, Option("--estimate", help="Stop after the estimate.")] = False,
    unpin: Annotated[
        str | None, Option(metavar="PIN", help="Remove the pin with this id instead.")
    ] = None,
    list_pins: Annotated[bool, Option("--list", help="Show the pins instead.")] = False,
) -> None:
    """Load an area before a trip. Run again, it fetches only what is missing or expired."""
    from .seed import Request, run_seed

    run_seed(Request(layer, bbox, area, files, pin, copies, estimate, unpin, list_pins), peer)
