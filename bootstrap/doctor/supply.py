"""Whether data comes: this machine's own way to the back-end, and the overlay's."""

import os
from pathlib import Path

import trio

from ...cache.errors import BackendError, BackendTimeoutError, ParcelmeshError, RequestError
from ...cache.sources.opening import is_url, open_service
from ...cache.sources.remote.credentials import split_credentials
from ...cache.sources.remote.urls import parse_url, shown
from ...overlay.charter import Charter
from ..access import read_access
from .findings import Case, Finding

BACKEND_SECONDS = 15.0


async def check_backend(case: Case, source: str | None, charter: Charter | None) -> Finding | None:
    """`source` is what this peer's own user named. `None` if no back-end is known."""
    report = case.report
    others = [peer for peer in report.backend_holders if peer != report.id] if report else []
    try:
        text = await _own_route(case, source, charter)
    except ParcelmeshError as error:
        # Once a peer has lost its route, the others have tried theirs. Before, they may not know.
        if report and report.backend_failure and others:
            return Finding(
                "Back-end", "warning", f"{error} Meanwhile data comes through another peer."
            )
        return Finding("Back-end", "problem", str(error))
    if report and not report.backend_holders:
        cause = report.backend_failure or "Start the peer that has the file or the credentials."
        prefix = "It answers here, but not to the running peer." if text else "No peer reaches it."
        return Finding("Back-end", "problem", f"{prefix} {cause}")
    if text is None and (charter or report):
        text = "It is a file or a private service, reached through the peer that holds it."
    return None if text is None else Finding("Back-end", "ok", text)


async def _own_route(case: Case, source: str | None, charter: Charter | None) -> str | None:
    """What came of trying it, if this peer has one."""
    if source and not is_url(source):
        return await trio.to_thread.run_sync(_readable, Path(source))
    if (address := source or (charter and charter.source_url)) is None:
        return None
    url, in_url = split_credentials(parse_url(address))
    access = read_access(case.settings.credentials, os.environ)
    credentials = in_url.over(access.credentials_for(url, typed=bool(source)))
    if charter and charter.needs_credentials and not credentials:
        return None
    opening = open_service([str(url)], credentials=credentials, authority=case.settings.authority)
    with trio.move_on_after(BACKEND_SECONDS):
        async with opening as service:
            layers = await service.layers()
            if (first := next(iter(layers), None)) is None:
                raise BackendError(f"{shown(url)} has no layers; check the address in a browser.")
            await service.fetch_lead(first, 1)
            return f"{shown(url)} lists its layers ({len(layers):,}), and answers for {first!r}."
    raise BackendTimeoutError(
        f"{shown(url)} did not answer within {BACKEND_SECONDS:g} seconds; "
        "check the address in a browser, and any proxy variables."
    )


def _readable(path: Path) -> str:
    if not os.access(path, os.R_OK):
        raise RequestError(f"{path} cannot be read; put it back, or run 'start' on its new place.")
    return f"{path} can be read."
