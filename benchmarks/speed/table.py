"""The results, as one Markdown table."""

import operator
from dataclasses import dataclass

COMPARISONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt}
HEADINGS = ("Case", "Ours", "Against", "Ratio", "Target", "Met")


@dataclass(frozen=True)
class Row:
    """With the target `≥ N` the ratio is theirs to ours, and otherwise ours to theirs."""

    case: str
    unit: str
    ours: float
    against: str
    theirs: float
    target: str = ""

    def cells(self):
        sign, _, bound = self.target.partition(" ")
        above, below = (self.theirs, self.ours) if sign == "≥" else (self.ours, self.theirs)
        ratio = above / below if below else float("inf")
        met = "" if not bound else "yes" if COMPARISONS[sign](ratio, float(bound)) else "NO"
        return (
            self.case,
            f"{_figure(self.ours)} {self.unit}",
            f"{self.against}: {_figure(self.theirs)} {self.unit}",
            f"{_figure(ratio)} times {'less' if sign == '≥' else 'that'}",
            self.target if bound else "",
            met,
        )


@dataclass(frozen=True)
class Failure:
    case: str

    def cells(self):
        return (self.case, "failed", "", "", "", "NO")


def _figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def render(rows):
    lines = [HEADINGS, *(row.cells() for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
