"""`backend`."""

from contextlib import AbstractAsyncContextManager

from ...bootstrap.backend import ServedFiles
from ..running import Lifetime, run
from ..terminal import show_facts


def serve(opening: AbstractAsyncContextManager[ServedFiles], *, until_eof: bool) -> None:
    async def command(lifetime: Lifetime) -> None:
        async with opening as served:
            facts = {"Serving": served.url, "Layers": ", ".join(served.layers)}
            show_facts(facts, "Ctrl-C stops it.")
            await lifetime.serve()

    run(command, until_eof=until_eof)
