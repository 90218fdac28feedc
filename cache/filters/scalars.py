"""What the operators do to single numbers and strings."""

import math
import re
import sys
import unicodedata

Number = int | float

NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
MAX_NUMBER = sys.float_info.max

# Japanese voicing marks make another syllable, so the standard asks that they stay.
_KEPT_MARKS = "\u3099\u309a"
PATTERN_PIECE = re.compile(r"\\[%_\\]|.", re.DOTALL)
"""One wildcard or character of a `LIKE` pattern, with the backslash that escapes it."""


def number_of(text: str) -> Number:
    """Whole numbers stay exact. One too large for a float is infinite."""
    rounded = float(text)
    digits = text.lstrip("+-")
    if not digits.isdigit() or math.isinf(rounded):
        return rounded
    whole = int(digits.lstrip("0") or "0")
    return -whole if rounded < 0 else whole


def calculate(operator: str, left: Number, right: Number) -> Number | None:
    """Exact on whole numbers; `None` where there is no finite, real result."""
    try:
        result = _result(operator, _narrowed(left), _narrowed(right))
    except (ArithmeticError, ValueError):
        return None
    return result if abs(result) <= MAX_NUMBER else None


def _narrowed(number: Number) -> Number:
    """JSON does not tell 2 from 2.0, so no result may."""
    return int(number) if number % 1 == 0 else number


def _result(operator: str, left: Number, right: Number) -> Number:
    match operator:
        case "+":
            return left + right
        case "-":
            return left - right
        case "*":
            return left * right
        case "/":
            return left / right if left % right else left // right
        case "div":  # As in SQL, this and the remainder round towards zero.
            return abs(left) // abs(right) * (1 if (left < 0) == (right < 0) else -1)
        case "%":
            return abs(left) % abs(right) * (-1 if left < 0 else 1)
        case _:
            rounded = math.pow(left, right)  # overflows before the exact power could take long
            whole = isinstance(left, int) and isinstance(right, int) and right >= 0
            return left**right if whole else rounded


def folded(operator: str, text: str) -> str:
    """`CASEI` or `ACCENTI`."""
    if operator == "casei":
        return text.casefold()
    if text.isascii():
        return text
    kept = (
        character
        for character in unicodedata.normalize("NFD", text)
        if unicodedata.category(character) != "Mn" or character in _KEPT_MARKS
    )
    return unicodedata.normalize("NFC", "".join(kept))


def like_expression(pattern: str) -> re.Pattern[str]:
    """For `fullmatch`, which then takes at most the text's length times the pattern's."""
    runs: list[list[str]] = [[]]
    for piece in PATTERN_PIECE.findall(pattern):
        if piece == "%":
            runs.append([])
        else:
            runs[-1].append("." if piece == "_" else re.escape(piece[-1]))
    first, *rest = ("".join(run) for run in runs)
    # The earliest place for a run is never worse than a later one, so no choice is revisited.
    middle = "".join(f"(?>.*?{run})" for run in rest[:-1] if run)
    return re.compile(first + middle + (f".*{rest[-1]}" if rest else ""), re.DOTALL)
