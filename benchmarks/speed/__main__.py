"""Runs the cases, and prints one table. It fails if a case does, but not for a missed target."""

import argparse
import io
import os
import shutil
import signal
import sys
import tempfile
import time
import traceback
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

from support.system.porto import PORTO_PATH

from . import cold, countryside, crowd, growth, idle, million, warm
from .rig import Rig
from .rivals import NGINX
from .table import Failure, render

CASES = {
    "warm": warm.own_cache,
    "four-peers": warm.four_peers,
    "selective": warm.selective,
    "cold": cold.trace,
    "first-query": cold.first_query,
    "stampede": cold.stampede,
    "clients": crowd.many_clients,
    "growth": growth.ten_times,
    "idle": idle.among_ten,
    "simulated": idle.simulated,
    "start": idle.start,
    "countryside": countryside.sparse,
    "million": million.points,
}
REPLAYING = {"warm", "countryside", "million"}


def missing(names):
    postgis = list(Path("/usr/share/postgresql").glob("*/extension/postgis.control"))
    needs = {
        "root on Linux": sys.platform == "linux" and os.geteuid() == 0,
        str(PORTO_PATH): PORTO_PATH.exists(),
        "the packages postgresql-15 and postgresql-15-postgis-3": postgis,
        "the package nginx-light": Path(NGINX).exists() or not REPLAYING.intersection(names),
        "the package util-linux": shutil.which("setpriv"),
        "the package iproute2": shutil.which("ss"),
    }
    return [what for what, present in needs.items() if not present]


def run_case(name, quick):
    """Its rows, as far as it gets."""
    rows, logs, began = [], io.StringIO(), time.monotonic()
    try:
        with redirect_stdout(logs), ExitStack() as cleanup:
            folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="parcelmesh-bench-"))
            for row in CASES[name](Rig(Path(folder), cleanup, quick)):
                rows.append(row)
    except Exception:
        print(logs.getvalue(), traceback.format_exc(), sep="\n", file=sys.stderr)
        rows.append(Failure(name))
    print(f"{name} took {time.monotonic() - began:.0f} s", file=sys.stderr)
    return rows


def main():
    parser = argparse.ArgumentParser(prog="benchmarks.speed", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="small counts, for rough figures")
    arguments = parser.parse_args()
    names = arguments.cases or list(CASES)
    if unknown := [name for name in names if name not in CASES]:
        parser.error(f"there is no case {unknown[0]}; choose from {', '.join(CASES)}")
    if lacking := missing(names):
        sys.exit(f"The benchmark needs {'; '.join(lacking)}.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up
    rows = []
    try:
        for name in names:
            rows += run_case(name, arguments.quick)
    finally:
        print(render(rows))  # Ctrl-C keeps the cases that are done
    sys.exit(any(isinstance(row, Failure) for row in rows))


if __name__ == "__main__":
    main()
