"""What users see while real peers are killed, frozen, cut off, moved and overloaded.

    PYTHONPATH=tests python benchmarks/resilience.py [--seed N] [WORD...]

Needs what the system tests need: root on Linux, and ../shared/data. Four peers, each on a host in a
network namespace, stand before `parcelmesh backend` on Porto. Their caches are small, so they keep
needing each other and the back-end. Words choose the trials whose names hold any of them.
"""

import argparse
import gc
import sys
import tempfile
from collections.abc import Callable
from contextlib import nullcontext, redirect_stdout
from functools import partial
from pathlib import Path
from typing import NamedTuple

from support.system import faults
from support.system.crew import Crew
from support.system.lan import open_lan
from support.system.porto import PORTO_PATH, Oracle

PEERS = 4
MEMORY = "4MB"
SLOWEST_SECONDS = 2
"""The back-end's own time is not taken off, so this is stricter than the promise."""
NOTICING_SECONDS = 6
HEALING_SECONDS = 10


class Trial(NamedTuple):
    name: str
    fault: Callable
    seconds: float = 8
    has_multicast: bool = True


TRIALS = [
    Trial("none", faults.nothing, 3),
    Trial("kill -9, restart", faults.kill, 0),
    Trial("SIGSTOP, SIGCONT", faults.stop),
    Trial("partition", faults.partition),
    Trial("10% loss", partial(faults.loss, percent=10)),
    Trial("30% loss", partial(faults.loss, percent=30)),
    Trial("one address changes", faults.new_address, 0),
    Trial("all addresses change", faults.new_addresses),
    Trial("interface down, up", faults.interface_down),
    Trial("one of two networks fails", faults.second_network_only),
    Trial("no multicast: address changes", faults.new_address, 0, has_multicast=False),
    Trial("no multicast: 70 s partition", faults.partition, 70, has_multicast=False),
    Trial("busy CPU", faults.busy_cpu),
    Trial("full query load", faults.full_load, 20),
]
HEADINGS = (
    "Queries",
    "Wrong",
    "Failed",
    "Slowest, s",
    "Noticed, s",
    "One again, s",
    "False deaths",
)


def cells_of(figures):
    """One that misses its target ends with an exclamation mark."""
    judged = [
        (len(figures.wrong), 0),
        (len(figures.failed), 0),
        (figures.slowest_seconds, SLOWEST_SECONDS),
        (figures.noticing_seconds, NOTICING_SECONDS),
        (figures.healing_seconds, HEALING_SECONDS),
        (figures.false_deaths, 0),
    ]
    return [str(figures.queries)] + [
        "" if value is None else f"{round(value, 1)}{'!' * (value > target)}"
        for value, target in judged
    ]


def row(name, cells):
    padded = [cell.rjust(len(heading)) for cell, heading in zip(cells, HEADINGS, strict=True)]
    return f"| {name:30} | {' | '.join(padded)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=1, help="of the users' windows")
    arguments = parser.parse_args()
    oracle, table, misses = Oracle(PORTO_PATH), sys.stdout, 0
    gc.freeze()
    with (
        redirect_stdout(sys.stderr),  # failures, and the peers' logs
        tempfile.TemporaryDirectory() as folder,
        open_lan(Path(folder)) as lan,
    ):
        crew = Crew(lan, PEERS, "--memory", MEMORY)
        print(row("Fault", HEADINGS), file=table)
        for name, fault, seconds, has_multicast in TRIALS:
            if any(word in name for word in arguments.words):
                with nullcontext() if has_multicast else faults.without_multicast(crew):
                    figures = faults.undergo(
                        crew, oracle, fault, seconds, f"{arguments.seed}{name}"
                    )
                cells = cells_of(figures)
                misses += sum(cell.endswith("!") for cell in cells)
                print(row(name, cells), file=table, flush=True)
                for complaint in dict.fromkeys(figures.wrong + figures.failed):
                    print(f"{name}: {complaint}")
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
