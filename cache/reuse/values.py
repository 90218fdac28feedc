"""Sets of the values that one property may have: ranges, single values, and null."""

from collections.abc import Callable, Iterable, Iterator

import msgspec

Value = bool | int | float | str

Cut = tuple[Value, bool]
"""A place between values: just below one, or, if the flag is set, just above it."""


class Values(msgspec.Struct, frozen=True, array_like=True):
    """Equal sets are equal objects. Only sets over one kind of value may be combined."""

    lowest: bool
    """Whether the values below the first cut belong. Each cut flips that."""
    cuts: tuple[Cut, ...]
    null: bool

    @classmethod
    def below(cls, cut: Cut) -> "Values":
        return cls(True, (cut,), False)

    @classmethod
    def above(cls, cut: Cut) -> "Values":
        return cls(False, (cut,), False)

    @classmethod
    def among(cls, values: Iterable[Value]) -> "Values":
        cuts = sorted((value, after) for value in set(values) for after in (False, True))
        return cls(False, tuple(cuts), False)

    def __bool__(self) -> bool:
        return self.lowest or self.null or bool(self.cuts)

    def __and__(self, other: "Values") -> "Values":
        return self._combined(other, lambda mine, theirs: mine and theirs)

    def __or__(self, other: "Values") -> "Values":
        return self._combined(other, lambda mine, theirs: mine or theirs)

    def __sub__(self, other: "Values") -> "Values":
        return self._combined(other, lambda mine, theirs: mine and not theirs)

    def ranges(self) -> Iterator[tuple[Cut | None, Cut | None]]:
        """The runs of values that belong; `None` is an open end."""
        ends: list[Cut | None] = [None] if self.lowest else []
        ends += [*self.cuts, None]
        return zip(ends[::2], ends[1::2], strict=False)

    def listed(self) -> list[Value] | None:
        """The values other than null, if they are single ones."""
        values: list[Value] = []
        for low, high in self.ranges():
            if low is None or high is None or low[0] != high[0]:
                return None
            values.append(low[0])
        return values

    def _combined(self, other: "Values", belongs: Callable[[bool, bool], bool]) -> "Values":
        own_cuts, other_cuts = set(self.cuts), set(other.cuts)
        mine, theirs = self.lowest, other.lowest
        lowest = inside = belongs(mine, theirs)
        cuts: list[Cut] = []
        for cut in sorted(own_cuts | other_cuts):
            mine ^= cut in own_cuts
            theirs ^= cut in other_cuts
            if belongs(mine, theirs) != inside:
                inside = not inside
                cuts.append(cut)
        return Values(lowest, tuple(cuts), belongs(self.null, other.null))


ANYTHING = Values(True, (), True)
NULL = Values(False, (), True)
NOT_NULL = Values(True, (), False)
