"""What a founder asks for, and whether an overlay that it founded before is that."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import get_args
from urllib.parse import quote

from msgspec.structs import replace

from ...cache.errors import RequestError
from ...cache.sources.files.options import FileOptions
from ...cache.sources.opening import is_url, usual_pace
from ...cache.sources.overpass import dialect as overpass
from ...cache.sources.remote.credentials import split_credentials
from ...cache.sources.remote.pacing import MAX_CONCURRENCY, MIN_RATE, Pace
from ...cache.sources.remote.urls import pairs_of, parse_url, with_pairs
from ...overlay.balancing import Balancing, Indicator, Split
from ...overlay.topologies.registry import topology_named
from ..memory import Overlay
from ..settings import check_name, parse_rate
from .density import Drawing, with_gravity


@dataclass(frozen=True, slots=True, kw_only=True)
class Proposal:
    """What it leaves unsaid stays as it was, or takes its default in a new overlay."""

    topology: str | None = None
    indicator: str | None = None
    split: str | None = None
    balance: bool | None = None
    overload: str | float | None = None
    density: Drawing | None = None
    alpha: float | None = None
    beta: float | None = None
    name: str | None = None
    layers: Sequence[str] = ()
    """For Overpass, each NAME=SELECTOR."""
    rate: str | float | None = None
    concurrency: int | None = None
    whole_parcels: bool = False
    files: FileOptions = field(default_factory=FileOptions)

    def check(self) -> None:
        """Refuses whatever is wrong on its face."""
        if self.topology is not None:
            topology_named(self.topology)
        if self.name is not None:
            check_name(self.name)
        self._pace_from(Pace())
        self.balancing_from(Balancing())

    def checked_source(self, source: str) -> str:
        """The source as it is remembered. Refuses what does not suit it, too."""
        self.check()
        if is_url(source):
            if self.files != FileOptions():
                raise RequestError("Flags for reading files do nothing for a URL; leave them out.")
            return _with_layers(source.strip(), self.layers)
        if self.layers or self.rate is not None or self.concurrency is not None:
            raise RequestError(
                "--layer, --rate and --concurrency do nothing for a file; leave them out."
            )
        return os.path.abspath(source)  # noqa: PTH100

    def pace_for(self, source: str, earlier: Overlay | None) -> Pace:
        if earlier:
            return self._pace_from(earlier.charter.pace)
        return self._pace_from(usual_pace(parse_url(source)) if is_url(source) else Pace())

    def files_after(self, earlier: Overlay | None) -> FileOptions:
        return earlier.files if earlier and self.files == FileOptions() else self.files

    def is_met_by(self, earlier: Overlay) -> bool:
        charter = earlier.charter
        return (
            topology_named(self.topology or charter.topology).name == charter.topology
            and self._pace_from(charter.pace) == charter.pace
            and self.balancing_from(charter.balancing) == charter.balancing
            and self.files_after(earlier) == earlier.files
        )

    def balancing_from(self, usual: Balancing) -> Balancing:
        overload = usual.overload if self.overload is None else parse_rate(str(self.overload))
        if overload <= 0:
            raise RequestError("--overload is out of range; give more than 0, such as 100/s.")
        usual = with_gravity(usual, self.alpha, self.beta)
        if self.density is not None:
            usual = replace(usual, density=self.density.weights, area=self.density.area)
        return replace(
            usual,
            enabled=usual.enabled if self.balance is None else self.balance,
            indicator=_one_of(get_args(Indicator), "--indicator", self.indicator)
            or usual.indicator,
            split=_one_of(get_args(Split), "--split", self.split) or usual.split,
            overload=overload,
        )

    def check_flags_suit(self, topology: str) -> None:
        if self.density is not None and topology != "delaunay":
            raise RequestError(f"--density does nothing for {topology}; add --topology delaunay.")
        if (self.alpha, self.beta) != (None, None) and topology != "springs":
            raise RequestError(
                f"--alpha and --beta do nothing for {topology}; add --topology springs."
            )

    def _pace_from(self, usual: Pace) -> Pace:
        rate = usual.rate if self.rate is None else parse_rate(str(self.rate))
        concurrency = usual.concurrency if self.concurrency is None else self.concurrency
        if rate is not None and rate < MIN_RATE:
            raise RequestError(
                f"Queries would time out at that rate; give at least {MIN_RATE * 3600:g}/h."
            )
        if concurrency not in range(1, MAX_CONCURRENCY + 1):
            raise RequestError(f"--concurrency is out of range; give 1 to {MAX_CONCURRENCY}.")
        return Pace(rate, int(concurrency), usual.whole_parcels or self.whole_parcels)


def is_same_source(remembered: str | None, source: str) -> bool:
    """A renewed key does not make another back-end."""
    if remembered and is_url(remembered) and is_url(source):
        one, other = (split_credentials(parse_url(each))[0] for each in (remembered, source))
        return one == other
    return remembered == source


def _one_of(choices: Sequence[str], flag: str, given: str | None) -> str | None:
    if given is not None and given not in choices:
        raise RequestError(f"There is no {flag} {given[:80]!r}; use one of: {', '.join(choices)}.")
    return given


def _with_layers(source: str, layers: Sequence[str]) -> str:
    if not layers:
        return source
    url = parse_url(source)
    if not overpass.recognises(url):
        raise RequestError(
            "--layer is for Overpass; leave it out, or give a URL that ends in /api/interpreter."
        )
    pairs = pairs_of(url)
    for layer in layers:
        name, _, selector = (part.strip() for part in layer.partition("="))
        if not (name and selector and layer.isprintable()) or {*name} & {":", "["}:
            raise RequestError(
                f"--layer cannot read {layer[:80]!r}; "
                "give NAME=SELECTOR, such as 'cafes=[amenity=cafe]'."
            )
        pairs.append(f"layer={quote(name, safe='')}:{quote(selector, safe='[]=:')}")
    return str(with_pairs(url, pairs))
