"""How large a filter may be."""

from ..errors import RequestError

MAX_CHARACTERS = 100_000
MAX_DEPTH = 128  # levels; everything that walks a filter recurses
MAX_OPERATIONS = 2_000  # a list after IN counts as one
MAX_VERTICES = 5_000  # of all its geometries together
MAX_WILDCARDS = 2 * MAX_OPERATIONS  # of all its LIKE patterns together; each is slow to compile


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise RequestError(
            f"The filter nests more than {MAX_DEPTH} levels deep; "
            "use fewer brackets or shorter chains of operators."
        )
