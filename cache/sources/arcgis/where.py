"""A filter as the SQL of `where`, as far as every database behind ArcGIS reads it alike."""

import math
import re

from ...filters.expressions import Call, Expression, Literal, Property

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
# Names cannot be quoted portably, and these would be read as values without any complaint.
_VALUE_WORDS = re.compile(
    r"null|true|false|user|level|rownum|sysdate|localtime(stamp)?|(current|session|system)_\w+",
    re.IGNORECASE,
)
_ORDERINGS = ("<", "<=", ">", ">=")


def is_plain_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and not _VALUE_WORDS.fullmatch(name)


def write_where(expression: Expression) -> str:
    """Raises `ValueError` for what might select fewer features there than here."""
    match expression:
        case Literal(bool(truth)):
            return "1=1" if truth else "1=0"
        case Call("and" | "or" as operator, parts):
            return f"({f' {operator.upper()} '.join(map(write_where, parts))})"
        case Call("isnull", (Property(name),)) if is_plain_name(name):
            return f"{name} IS NULL"
        case Call("not", (Call("isnull", (Property(name),)),)) if is_plain_name(name):
            return f"{name} IS NOT NULL"
        case Call(operator, (Property(name), Literal(value))) if is_plain_name(name):
            return f"{name} {operator.upper()} {_operand(operator, value)}"
        case _:
            raise ValueError("ArcGIS cannot be left this test")


def _operand(operator: str, value: object) -> str:
    match value:
        case int() | float() if operator in ("=", "<>", *_ORDERINGS) and math.isfinite(value):
            return repr(value).replace("e+", "e")  # Koop reads a plus as a space.
        # SQL Server reads `[` in a pattern as a set, and other scripts in its own code page.
        case str() if value.isascii() and value.isprintable() and "\\" not in value:
            if operator in ("=", "<>") or (operator == "like" and "[" not in value):
                return "'" + value.replace("'", "''") + "'"
        case _:
            pass
    raise ValueError("ArcGIS cannot be left this comparison")
