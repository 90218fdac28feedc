"""Whether an answer was stale or partial, over all its pages."""

from typing import Any

from .pages import Page

_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60))


class Caveats:
    def __init__(self) -> None:
        self.age = 0
        self.stale = False
        self._missing: list[dict[str, Any]] = []

    def add(self, page: Page) -> None:
        self.age = max(self.age, page.age)
        self.stale = self.stale or page.stale is not None
        if page.partial is not None:
            self._missing.append(page.partial.missing)

    def missing(self) -> dict[str, Any] | None:
        """As a GeoJSON geometry."""
        if len(self._missing) <= 1:
            return next(iter(self._missing), None)
        from shapely.geometry import shape  # slow to load, and seldom needed
        from shapely.ops import unary_union

        area = unary_union([shape(each) for each in self._missing])
        return area.normalize().reverse().__geo_interface__

    def sentences(self) -> list[str]:
        said: list[str] = []
        if self.stale:
            said.append(f"Stale: the back-end failed, so this is up to {_span(self.age)} old.")
        if missing := self.missing():
            from shapely.geometry import shape

            bounds = ",".join(
                f"{each:.6f}".rstrip("0").rstrip(".") for each in shape(missing).bounds
            )
            said.append(f"Partial: features may be missing within {bounds}, for want of a copy.")
        return said


def members_for(age: int, stale: bool, missing: dict[str, Any] | None) -> dict[str, Any]:
    """As on a gateway's page."""
    members: dict[str, Any] = {"stale": {"age": age}} if stale else {}
    return members | ({"partial": {"missing": missing}} if missing else {})


def _span(seconds: int) -> str:
    for unit, length in _UNITS:
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds + 1} seconds"
