"""The SQL that has PostGIS keep version counters."""

from importlib.resources import files

from ..errors import RequestError


def trigger_sql(schema: str, table: str, geometry: str | None) -> str:
    """One transaction. The names are as the catalogue has them, with no quotes."""
    names = [schema, table] if geometry is None else [schema, table, geometry]
    if not all(name and name.isprintable() for name in names):
        raise RequestError("A name is empty or not printable; give it as the database shows it.")
    definitions = files(__package__ or "").joinpath("postgis.sql").read_text(encoding="utf-8")
    call = f"CALL parcelmesh.start_counting({', '.join(map(_literal, names))});"
    return f"BEGIN;\n\n{definitions}\n{call}\n\nCOMMIT;"


def _literal(text: str) -> str:
    """In ASCII, so that it means the same under any setting of the client or the server."""
    escaped = (c if c.isascii() and c not in "'\\" else f"\\U{ord(c):08X}" for c in text)
    return f"E'{''.join(escaped)}'"
