"""`doctor`."""

import json
import sys
from collections import Counter
from collections.abc import Sequence

import trio
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...bootstrap.doctor.examination import Visit, examine
from ...bootstrap.doctor.findings import Finding
from ...bootstrap.failures import ungrouped
from ..terminal import printable

_STYLES = {"ok": "green", "warning": "yellow", "problem": "bold red"}
_VERDICT_COLUMNS, _TOPIC_COLUMNS = 9, 12


def run_doctor(visit: Visit, places: Sequence[str], *, as_json: bool) -> None:
    """`places` are those of the settings in force. Exits with 1 if there is a problem."""
    console, verdicts = Console(), Counter[str]()

    def tell(finding: Finding) -> None:
        verdicts[finding.verdict] += 1
        if as_json:
            print(json.dumps(finding._asdict()), flush=True)
        else:
            _show(console, finding)

    if places:
        tell(Finding("Settings", "ok", f"{', '.join(places)}."))
    with ungrouped():
        trio.run(examine, visit, tell)
    if not as_json:
        print(f"\nProblems: {verdicts['problem']}. Warnings: {verdicts['warning']}.")
    if verdicts["problem"]:
        sys.exit(1)


def _show(console: Console, finding: Finding) -> None:
    lead = Text.assemble(
        (finding.verdict.ljust(_VERDICT_COLUMNS), _STYLES[finding.verdict]),
        finding.topic.ljust(_TOPIC_COLUMNS),
    )
    text = Text(printable(finding.text), overflow="fold")
    if console.is_terminal:
        row = Table.grid()
        row.add_column(width=len(lead))
        row.add_row(lead, text)
        console.print(row)
    else:
        console.print(lead + text, soft_wrap=True)
