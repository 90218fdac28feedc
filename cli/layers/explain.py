"""`query --explain`: the plan as a tree."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import msgspec

from ...bootstrap.client.local_peer import STATUS_SECONDS, Gateway
from ...bootstrap.client.pages import Page, Part, Request, Step
from ...cache.errors import ParcelmeshError
from ..terminal import ID_DIGITS_SHOWN, Branch, show_tree

MAX_REQUESTS_SHOWN = 20  # for each term


class _Member(msgspec.Struct):
    id: str
    name: str


class _Roster(msgspec.Struct):
    peers: list[_Member]


class Explanation:
    """Gathers the plans of an answer's pages, term by term."""

    def __init__(self) -> None:
        self._steps: dict[str, list[Step]] = {}
        self._origins: Counter[str] = Counter()

    def add(self, page: Page) -> None:
        self._origins.update(page.cache)
        for part in page.plan:
            self._steps.setdefault(_term_text(part), []).extend(part.steps)

    def show(self, layer: str, gateway: Gateway) -> None:
        origins, names = self._origins, _names_of_peers(gateway)
        heading = (
            f"{layer}: {origins.total():,} found ({origins['local']:,} from this "
            f"peer, {origins['peers']:,} from others, {origins['backend']:,} from the back-end)"
        )
        terms = [Branch(term, _sources(steps, names)) for term, steps in self._steps.items()]
        show_tree(Branch(heading, terms or [Branch("nothing can match, so nothing was read")]))


def _names_of_peers(gateway: Gateway) -> dict[str, str]:
    with contextlib.suppress(ParcelmeshError):  # ids will do
        peers = gateway.get("/status", _Roster, STATUS_SECONDS).peers
        uses = Counter(peer.name for peer in peers)
        return {
            peer.id: peer.name + (f" {peer.id[-ID_DIGITS_SHOWN:]}" if uses[peer.name] > 1 else "")
            for peer in peers
        }
    return {}


def _sources(steps: Sequence[Step], names: Mapping[str, str]) -> list[Branch]:
    def name_of(peer: str | None) -> str:
        return names.get(peer, peer[-ID_DIGITS_SHOWN:]) if peer else "another peer"

    local, peers, backend = (
        [step for step in steps if step.origin == origin]
        for origin in ("local", "peers", "backend")
    )
    branches = [Branch(f"this peer: {_read(local)}")] if local else []
    for peer in sorted({step.peer for step in peers}, key=name_of):
        held = (step for step in peers if step.peer == peer)
        branches.append(Branch(f"peer {name_of(peer)}: {_read(held)}"))
    if backend:
        requests = [
            Branch(
                _request_text(step.request)
                + (f", asked by {name_of(step.peer)}" if step.peer else "")
                + f": {_read([step])}"
            )
            for step in backend
            if step.request
        ]
        if unshown := len(requests[MAX_REQUESTS_SHOWN:]):
            requests[MAX_REQUESTS_SHOWN:] = [Branch(f"and {unshown:,} more")]
        branches.append(Branch(f"back-end: {_read(backend)}", requests))
    return branches


def _term_text(part: Part) -> str:
    region = " or ".join(map(_box_text, part.region)) if part.region else "anywhere"
    return _described(region, part.selects, part.columns)


def _request_text(request: Request) -> str:
    region = _box_text(request.bbox) if request.bbox else "the whole layer"
    return _described(region, request.filter, request.properties)


def _described(region: str, condition: str | None, columns: Sequence[str] | None) -> str:
    where = f" where {condition}" if condition else ""
    kept = "" if columns is None else f", columns ({', '.join(columns)})"
    return region + where + kept


def _box_text(box: Sequence[float]) -> str:
    return "bbox " + ",".join(f"{round(edge, 6):.9g}" for edge in box)


def _read(steps: Iterable[Step]) -> str:
    return f"{sum(step.features for step in steps):,} read"
