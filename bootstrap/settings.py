"""How one peer runs, and reading such settings from text."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

from ..cache.errors import RequestError

if TYPE_CHECKING:
    from ..cache.sources.files.options import FileOptions

LOOPBACK = "127.0.0.1"
ALL_INTERFACES = "0.0.0.0"
FIRST_BACKEND_PORT = 7700
FIRST_GATEWAY_PORT = 7800
FIRST_PEER_PORT = 7900
MAX_PORT = 65535
MAX_NAME_BYTES = 63
MIN_MEMORY_BYTES = 1000
DEFAULT_MAX_AGE_SECONDS = 3600.0
DEFAULT_TOPOLOGY = "can"
DEFAULT_MEMORY = "512MB"
DEFAULT_REPLACEMENT = "lru"
DEFAULT_SUMMARIES = "on-change"
PERIODIC_SUMMARIES = "periodic"

_BYTES_PER_UNIT = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", start=1)
    for suffix, base in (("", 1000), ("b", 1000), ("ib", 1024))
}
_SECONDS_PER_UNIT = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    """Where a folder or a port is `None`, the peer takes the first that is free."""

    state: Path | None = None
    name: str | None = None
    """What other members see; the machine's name by default."""
    host: str = LOOPBACK
    port: int | None = None
    """The gateway's."""
    listen_host: str = ALL_INTERFACES
    listen_port: int | None = None
    peers: tuple[tuple[str, int], ...] = ()
    """Addresses at which to look for members, besides mDNS."""
    mdns: bool = True
    memory_bytes: int = 512_000_000
    replacement: str = DEFAULT_REPLACEMENT
    max_age_seconds: float | None = None
    """A founder sets the overlay's; a joiner with `None` follows that."""
    layer_ages: Mapping[str, float] = field(default_factory=dict[str, float])
    """The same for single layers, which take these before any other."""
    local_copies: bool = True
    widening: bool = True
    persist: bool = True
    """Whether the cache is kept in the state folder."""
    summaries: str = DEFAULT_SUMMARIES
    credentials: Path | None = None
    """With no file, they come from the environment."""
    authority: Path | None = None
    """Certificates to trust for the back-end, besides the system's."""
    cors_origins: tuple[str, ...] = ()
    allowed_hosts: tuple[str, ...] = ()
    given: Mapping[str, Any] | None = field(default=None, compare=False)
    """The `Options` that these came from, if any. A later `join` with no invite repeats them."""
    configured: frozenset[str] = field(default=frozenset[str](), compare=False)
    """Except these: they came from a file or the environment, and must go when taken out."""

    def __post_init__(self) -> None:
        if self.name is not None:
            check_name(self.name)
        if self.port is not None:
            check_port(self.port)
        if self.summaries not in (DEFAULT_SUMMARIES, PERIODIC_SUMMARIES):
            raise RequestError(
                f"There are no {self.summaries[:80]!r} summaries; "
                f"use {DEFAULT_SUMMARIES} or {PERIODIC_SUMMARIES}."
            )
        if self.memory_bytes < MIN_MEMORY_BYTES:
            raise RequestError(
                f"A cache of {self.memory_bytes} bytes holds nothing; "
                "give the size with a unit, such as 512MB."
            )


class Options(TypedDict, total=False):
    """Settings as people give them, in flags or in keywords."""

    state: str | os.PathLike[str] | None
    name: str | None
    host: str
    port: int | None
    listen: str | None
    peers: str | Sequence[str]
    mdns: bool
    memory: str | int
    max_age: str | float | Sequence[str | float] | None
    replacement: str
    local_copies: bool
    widening: bool
    persist: bool
    summaries: str
    credentials: str | os.PathLike[str] | None
    ca: str | os.PathLike[str] | None
    cors: str | Sequence[str]
    allow_host: str | Sequence[str]


def settings_from(options: Options) -> Settings:
    known = Options.__annotations__
    for name in options:
        if name not in known:
            raise TypeError(f"There is no option {name!r}; use any of: {', '.join(known)}.")
    state, listen = options.get("state"), options.get("listen")
    ages = _parse_ages(options.get("max_age"))
    listen_host, listen_port = (ALL_INTERFACES, None) if listen is None else parse_address(listen)
    return Settings(
        state=None if state is None else Path(state),
        name=options.get("name"),
        host=options.get("host", LOOPBACK),
        port=options.get("port"),
        listen_host=listen_host,
        listen_port=listen_port,
        peers=tuple(map(parse_address, listed(options.get("peers", ())))),
        mdns=options.get("mdns", True),
        memory_bytes=parse_size(str(options.get("memory", DEFAULT_MEMORY))),
        replacement=options.get("replacement", DEFAULT_REPLACEMENT),
        max_age_seconds=ages.get(None),
        layer_ages={layer: age for layer, age in ages.items() if layer is not None},
        local_copies=options.get("local_copies", True),
        widening=options.get("widening", True),
        persist=options.get("persist", True),
        given=options,
        summaries=options.get("summaries", DEFAULT_SUMMARIES),
        credentials=_absolute(options.get("credentials")),
        authority=_absolute(options.get("ca")),
        cors_origins=tuple(listed(options.get("cors", ()))),
        allowed_hosts=tuple(listed(options.get("allow_host", ()))),
    )


def _parse_ages(given: str | float | Sequence[str | float] | None) -> dict[str | None, float]:
    """By layer, and under `None` for all the others."""
    ages: dict[str | None, float] = {}
    for each in [given] if isinstance(given, str | float | int) else given or ():
        name, equals, duration = str(each).rpartition("=")
        layer = name if equals else None
        if layer in ages:
            raise RequestError(
                f"--max-age is given twice for {name[:80] or 'every layer'}; "
                "give it once, or as LAYER=DURATION for each."
            )
        ages[layer] = parse_duration(duration)
    return ages


def file_options_from(given: Mapping[str, Any]) -> "FileOptions":
    import msgspec  # which `--help` can do without

    from ..cache.sources.files.options import FileOptions

    known = FileOptions.__struct_fields__
    for name in given:
        if name not in known:
            raise TypeError(f"Files have no option {name!r}; use any of: {', '.join(known)}.")
    text_columns = tuple(listed(given.get("text_columns") or ()))
    try:
        return msgspec.convert({**given, "text_columns": text_columns}, FileOptions)
    except msgspec.ValidationError as error:
        raise RequestError(
            f"An option for reading files is wrong ({error}); "
            "give --decimal as '.' or ',', --date-order as dmy or mdy, and the others as text."
        ) from error


def _absolute(path: str | os.PathLike[str] | None) -> Path | None:
    return None if path is None else Path(path).expanduser().absolute()


def listed(texts: str | Sequence[str]) -> Sequence[str]:
    return [texts] if isinstance(texts, str) else texts


def check_port(port: int) -> int:
    if not 0 <= port <= MAX_PORT:
        raise RequestError(f"There is no port {port}; give one from 0 to {MAX_PORT}.")
    return port


def check_name(name: str) -> str:
    if not (name.strip() and name.isprintable() and len(name.encode()) <= MAX_NAME_BYTES):
        raise RequestError(
            f"{name[:80]!r} will not do as a name; "
            f"use printable text of 1 to {MAX_NAME_BYTES} bytes."
        )
    return name


def shortened_name(text: str) -> str:
    """A valid name from text that nobody chose as one, such as a host's or a file's."""
    printable = "".join(filter(str.isprintable, text)).strip()
    return printable.encode()[:MAX_NAME_BYTES].decode(errors="ignore") or "parcelmesh"


def parse_size(text: str) -> int:
    return int(_quantity(text, _BYTES_PER_UNIT, "a size", "512MB or 2GiB"))


def parse_duration(text: str) -> float:
    return _quantity(text, _SECONDS_PER_UNIT, "a duration", "90s, 15m, 1h or 7d")


def parse_rate(text: str) -> float:
    """In requests a second."""
    units = {f"/{unit}" if unit else "": 1 / seconds for unit, seconds in _SECONDS_PER_UNIT.items()}
    return _quantity(text, units, "a rate", "5/s, 30/min or 10000/d")


def _quantity(text: str, units: Mapping[str, float], kind: str, examples: str) -> float:
    match = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]+)?) *(/?[a-z]*)", text.strip().lower())
    if not match or match[2] not in units:
        raise RequestError(
            f"{text[:80]!r} is not {kind}; give a number and a unit, such as {examples}."
        )
    return float(match[1]) * units[match[2]]


def parse_address(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.-]+)):([0-9]{1,5})", text.strip())
    if not match or int(match[3]) > MAX_PORT:
        raise RequestError(
            f"{text[:80]!r} is not an address; give it as HOST:PORT, "
            f"such as 192.168.1.20:{FIRST_PEER_PORT}."
        )
    return match[1] or match[2], int(match[3])


def gateway_url(host: str, port: int) -> str:
    """Where a client on this machine finds a gateway that listens there."""
    host = {ALL_INTERFACES: LOOPBACK, "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
