"""`backend`."""

from collections.abc import Sequence

from ..bootstrap.backend import serve_files
from .running import Lifetime, run
from .terminal import show_facts


def serve(
    files: Sequence[str], host: str, port: int | None, delay_seconds: float, *, until_eof: bool
) -> None:
    async def command(lifetime: Lifetime) -> None:
        async with serve_files(files, host, port, delay_seconds=delay_seconds) as served:
            facts = {"Serving": served.url, "Layers": ", ".join(served.layers)}
            show_facts(facts, "Ctrl-C stops it.")
            await lifetime.serve()

    run(command, until_eof=until_eof)
