"""CQL2 text as the CQL2 JSON that means the same. Names and types are checked afterwards.

It reads each token once. The `cql2` package, which the tests compare it with, takes time that
doubles with every bracket around a syntax error, and rounds whole numbers to floats.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from ..errors import RequestError
from .limits import check_depth
from .operators import BETWEEN_ARRAYS, COMPARISONS
from .scalars import NUMBER, number_of

KEYWORDS = ("and", "or", "not", "like", "between", "in", "is", "div", "null", "true", "false")
GEOMETRY_TYPES = (
    *("Point", "LineString", "Polygon", "MultiPoint"),
    *("MultiLineString", "MultiPolygon", "GeometryCollection"),
)
CONTROL_LETTERS = "abtnvfr"
_CONTROLS = "\a\b\t\n\v\f\r"

_TOKEN = re.compile(
    rf"""(?P<number>{NUMBER})
    |(?P<word>(?:[\w:]|[^\x00-\xbf\s])(?:[\w:.]|[^\x00-\xbf\s])*+)
    |(?P<string>'(?:[^'\\]|''|\\.)*+')
    |(?P<name>"(?:[^"]|"")*+")
    |(?P<unclosed>['"].*)
    |(?P<symbol><>|<=|>=|!=|\S)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"''|\\.", re.DOTALL)
_OR, _AND, _NOT, _TEST, _SUM, _PRODUCT, _POWER, _SIGN = range(1, 9)
_BINDING = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys((*COMPARISONS, "!=", "is", "not", "like", "between", "in"), _TEST),
    **dict.fromkeys(("+", "-"), _SUM),
    **dict.fromkeys(("*", "/", "%", "div"), _PRODUCT),
    "^": _POWER,
}


class _Token(NamedTuple):
    kind: str
    text: str
    offset: int


def document_of(text: str) -> Any:
    return _Reader(text).document()


def _call(operator: str, *arguments: Any) -> dict[str, Any]:
    return {"op": operator, "args": list(arguments)}


class _Reader:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = _TOKEN.finditer(text)
        self._next = self._scan()
        self._depth = 0
        self._in_pattern = False

    def document(self) -> Any:
        document = self._expression()
        if self._next.kind != "end":
            raise self._error("an operator or the end")
        return document

    def _expression(self, above: int = 0) -> Any:
        """Reads on while operators bind more tightly than `above`."""
        self._descend()
        left = self._operand()
        while (binding := _BINDING.get(self._word, 0)) > above:
            if binding == _TEST:
                left = self._test(left)
                if _BINDING.get(self._word, 0) >= _TEST and self._word != "is":
                    raise self._error("AND or OR")
                continue
            operator = self._advance().text.lower()
            operands = [left, self._expression(binding)]
            while binding <= _AND and self._accept(operator):
                operands.append(self._expression(binding))
            left = _call(operator, *operands)
        self._depth -= 1
        return left

    def _test(self, left: Any) -> Any:
        if self._word in (*COMPARISONS, "!="):
            return _call(self._advance().text.replace("!=", "<>"), left, self._expression(_TEST))
        about_null = self._accept("is")
        negated = self._accept("not")
        if about_null:
            self._expect("null")
            test = _call("isNull", left)
        elif self._accept("like"):
            self._in_pattern = True
            test = _call("like", left, self._expression(_TEST))
            self._in_pattern = False
        elif self._accept("between"):
            low = self._expression(_TEST)
            self._expect("and")
            test = _call("between", left, low, self._expression(_TEST))
        elif self._accept("in"):
            test = _call("in", left, self._list(self._expression))
        else:
            raise self._error("LIKE, BETWEEN or IN")
        return _call("not", test) if negated else test

    def _operand(self) -> Any:
        if self._accept("not"):
            return _call("not", self._expression(_NOT))
        if self._word in ("-", "+"):
            sign = -1 if self._advance().text == "-" else 1
            operand = self._expression(_SIGN)
            return sign * operand if type(operand) in (int, float) else _call("*", sign, operand)
        if self._accept("("):
            inner = self._expression()
            self._expect(")")
            return inner
        if self._word in ("true", "false", "null"):
            return {"true": True, "false": False}.get(self._advance().text.lower())
        match self._next.kind:
            case "number":
                return number_of(self._advance().text)
            case "string":
                return _ESCAPE.sub(self._unescaped, self._advance().text[1:-1])
            case "name":
                return {"property": self._advance().text[1:-1].replace('""', '"')}
            case "word" if self._word not in KEYWORDS:
                return self._named(self._advance().text)
            case _:
                raise self._error("a property or a value")

    def _unescaped(self, escape: re.Match[str]) -> str:
        character = escape[0][1]
        if character in CONTROL_LETTERS:
            return _CONTROLS[CONTROL_LETTERS.index(character)]
        # QGIS doubles every backslash. In a pattern the pair is left for LIKE to read.
        halved = character == "'" or (character == "\\" and not self._in_pattern)
        return character if halved else escape[0]

    def _named(self, name: str) -> Any:
        function = name.lower()
        kind = _geometry_type(function)
        if kind and self._word in ("(", "z", "empty"):
            return self._geometry(kind)
        if self._word != "(":
            return {"property": name}
        arguments = self._list(self._element if function in BETWEEN_ARRAYS else self._expression)
        if function in ("date", "timestamp"):
            return {function: arguments[0] if len(arguments) == 1 else arguments}
        if function in ("interval", "bbox"):
            return {function: arguments}
        return _call(function, *arguments)

    def _element(self) -> Any:
        if self._word != "(":
            return self._expression()
        self._descend()
        elements = self._list(self._element)
        self._depth -= 1
        return elements

    def _geometry(self, kind: str) -> Any:
        self._accept("z")
        member = "geometries" if kind == "GeometryCollection" else "coordinates"
        if self._accept("empty"):
            return {"type": kind, member: []}
        match kind:
            case "GeometryCollection":
                parts = self._list(self._expression)
            case "Point":
                parts = self._point()
            case "MultiPoint":
                parts = self._list(lambda: self._point() if self._word == "(" else self._position())
            case "LineString":
                parts = self._positions()
            case "MultiPolygon":
                parts = self._list(lambda: self._list(self._positions))
            case _:
                parts = self._list(self._positions)
        return {"type": kind, member: parts}

    def _point(self) -> list[float]:
        self._expect("(")
        position = self._position()
        self._expect(")")
        return position

    def _positions(self) -> list[Any]:
        return self._list(self._position)

    def _position(self) -> list[float]:
        position: list[float] = []
        while len(position) < 2 or (len(position) == 2 and self._word not in (",", ")")):
            sign = self._advance().text if self._word in ("-", "+") else ""
            if self._next.kind != "number":
                raise self._error("a coordinate")
            position.append(float(sign + self._advance().text))
        return position

    def _list(self, item: Callable[[], Any]) -> list[Any]:
        self._expect("(")
        items = [] if self._word == ")" else [item()]
        while self._accept(","):
            items.append(item())
        self._expect(")")
        return items

    def _descend(self) -> None:
        self._depth += 1
        check_depth(self._depth)

    @property
    def _word(self) -> str:
        """Strings and quoted names keep their quotes, so they never pass for keywords."""
        return self._next.text.lower()

    def _scan(self) -> _Token:
        found = next(self._tokens, None)
        if found is None:
            return _Token("end", "", len(self._text))
        return _Token(found.lastgroup or "", found[0], found.start())

    def _advance(self) -> _Token:
        token, self._next = self._next, self._scan()
        return token

    def _accept(self, word: str) -> bool:
        found = self._word == word
        if found:
            self._advance()
        return found

    def _expect(self, word: str) -> None:
        if not self._accept(word):
            raise self._error(word.upper() if word.isalpha() else repr(word))

    def _error(self, expected: str) -> RequestError:
        kind, text, offset = self._next
        place = "where it ends" if kind == "end" else f"at {self._text[offset : offset + 30]!r}"
        remedy = f"close the {text[0]} that opens" if kind == "unclosed" else f"put {expected}"
        return RequestError(
            f"The filter has a syntax error at character {offset + 1}, {place}; {remedy} there."
        )


def _geometry_type(word: str) -> str | None:
    return next((kind for kind in GEOMETRY_TYPES if kind.lower() == word), None)
