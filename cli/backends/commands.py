"""The commands for the side of the back-end, and their flags."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ...bootstrap import settings
from .. import flags
from ..groups import with_groups
from ..peers.logs import log_flags

if TYPE_CHECKING:
    from ...cache.sources.files.options import FileOptions


@with_groups(log_flags, options=flags.file_options)
def backend(
    options: "FileOptions",
    files: Annotated[list[str], Argument(metavar="FILE...", help="Each is a layer, by its stem.")],
    port: Annotated[
        int | None,
        flags.port_option(f"Default: the first free from {settings.FIRST_BACKEND_PORT}."),
    ] = None,
    host: flags.Host = settings.LOOPBACK,
    delay: Annotated[
        float, Option(metavar="SECONDS", min=0, max=600, help="Hold up each request for features.")
    ] = 0.0,
    writable: Annotated[
        bool, Option("--writable", help="Take writes to a GeoPackage, and count them for --strict.")
    ] = False,
    cors: flags.Cors = None,
    allow_host: flags.AllowHost = None,
    until_eof: flags.UntilEof = False,
) -> None:
    """Serve vector files as OGC API - Features, with no cache and no peers."""
    from ...bootstrap.backend import serve_files
    from .backend import serve

    opening = serve_files(
        files,
        host,
        port,
        delay_seconds=delay,
        options=options,
        cors_origins=cors or (),
        allowed_hosts=allow_host or (),
        writable=writable,
    )
    serve(opening, until_eof=until_eof)


def triggers(
    table: Annotated[str, Argument(help="As the database spells it, with no quotes or schema.")],
    schema: Annotated[str, Option(metavar="NAME", help="The table's.")] = "public",
    geometry: Annotated[
        str | None, Option(metavar="COLUMN", help="Needed if the table has several.")
    ] = None,
) -> None:
    """Print the SQL that has PostGIS keep a table's version counters, for 'start --strict'."""
    from ...cache.sources.postgis import trigger_sql

    print(trigger_sql(schema, table, geometry))
