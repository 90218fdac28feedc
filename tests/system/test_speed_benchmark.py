"""`make bench` runs, and what it counts adds up. Its times are not judged."""

import os
import sys

from support.system.prerequisites import CHECKOUT
from support.system.processes import run

PATIENCE_SECONDS = 300


def test_quick_cases_fill_the_table():
    command = [sys.executable, "-m", "benchmarks.speed", "--quick", "first-query", "start"]
    environment = os.environ | {"PYTHONPATH": "tests"}
    table = run(*command, cwd=CHECKOUT, env=environment, seconds=PATIENCE_SECONDS)

    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:]]
    assert [row[0] for row in rows] == [
        "First query on cold ground, 2 trials",
        "First query on cold ground, the worst trial",
        "First query on cold ground, the worst with features",
        "Start: --help",
        "Start: status",
    ]
    waited, asked = (int("".join(filter(str.isdigit, cell))) for cell in rows[0][1:3])
    assert waited >= asked > 0, "A cold peer can only give what passed the meter."
