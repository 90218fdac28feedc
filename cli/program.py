"""The list of commands. Each loads what it needs only when it runs."""

from typing import Annotated

import typer

from . import flags
from .backends import commands as backend_commands
from .layers import commands as layer_commands
from .peers import commands as peer_commands
from .trials import commands as trial_commands
from .trials import sim

app = typer.Typer(
    help="A peer-to-peer cache for map features: exact answers from a slow service, "
    "shared over the LAN.",
    epilog="Try it with: parcelmesh demo",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command(cls=flags.WithBareStrict)(peer_commands.start)
app.command()(peer_commands.join)
app.command()(peer_commands.invite)
app.command()(peer_commands.discover)
app.command()(layer_commands.query)
app.command()(layer_commands.invalidate)
app.command()(layer_commands.seed)
app.command()(peer_commands.status)
app.command()(peer_commands.doctor)
app.command("open")(peer_commands.open_page)
app.command()(peer_commands.supervise)
app.command()(backend_commands.backend)
app.command()(backend_commands.triggers)
app.command()(trial_commands.demo)
app.command()(trial_commands.bench)
app.add_typer(sim.app, name="sim")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print(f"parcelmesh {metadata.version('parcelmesh')}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    pass
