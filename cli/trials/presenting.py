"""Showing the page of the demo, or of a live simulation."""

import sys
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from starlette.types import ASGIApp

from ...bootstrap.claims import listen_from
from ...bootstrap.settings import LOOPBACK, gateway_url
from ...gateway.http.server import open_gateway
from ..browser import open_browser
from ..terminal import show_facts

FIRST_PAGE_PORT = 7600


@asynccontextmanager
async def open_page(app: ASGIApp, token: str, port: int | None) -> AsyncGenerator[str]:
    """Serve on loopback. Yields the address, with the token where a browser keeps it to itself."""
    async with AsyncExitStack() as stack:
        listener = partial(open_gateway, app, LOOPBACK)
        bound = await listen_from(stack, listener, LOOPBACK, port, FIRST_PAGE_PORT)
        yield f"{gateway_url(LOOPBACK, bound)}/#token={token}"


def present(address: str, *, browser: bool) -> None:
    """A script that reads the output gets no browser."""
    show_facts({"Map and controls": address})
    if browser and sys.stdout.isatty():
        open_browser(address)
