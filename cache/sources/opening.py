"""From what a user typed to a service."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

import trio

from ..errors import RequestError
from .files import read_files
from .service import Service


def is_url(text: str) -> bool:
    return text.strip().lower().startswith(("http://", "https://"))


@asynccontextmanager
async def open_service(locations: Sequence[str]) -> AsyncGenerator[Service]:
    """Open one URL, or some files. Files are read now; a URL is not contacted until it is used."""
    if not locations or any(map(is_url, locations)):
        raise RequestError("A back-end is one URL, or one or more files; give one or the other.")
    paths = [Path(location) for location in locations]
    yield await trio.to_thread.run_sync(read_files, paths, abandon_on_cancel=True)
