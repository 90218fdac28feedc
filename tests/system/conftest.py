import gc
import os
import shutil
import sys

import pytest

from support.system.lan import open_lan
from support.system.porto import PORTO_PATH, Oracle
from support.system.prerequisites import require
from support.system.servers import Tipg, open_postgis

OBJECTS_PER_COLLECTION = 100_000  # more than a decoded answer, which is then freed unscanned


@pytest.fixture(scope="session", autouse=True)
def _linux_as_root():
    require(sys.platform == "linux" and os.geteuid() == 0, "root on Linux")
    require(shutil.which("ip") and shutil.which("setpriv"), "iproute2 and util-linux")


@pytest.fixture
def lan(tmp_path):
    with open_lan(tmp_path) as lan:
        yield lan


@pytest.fixture(scope="session")
def porto():
    require(PORTO_PATH.exists(), PORTO_PATH)
    oracle = Oracle(PORTO_PATH)
    gc.freeze()  # or decoding answers spends most of its time in collections that rescan the city
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    return oracle


@pytest.fixture(scope="session")
def postgis(porto):
    with open_postgis(porto.features) as url:
        yield url


@pytest.fixture
def tipg(lan, postgis):
    return Tipg(lan.add_host("tipg"), postgis)


@pytest.fixture
def report(request):
    """Notes a test's measurements, which are printed at the end whether it passes or not."""
    return lambda *lines: request.node.user_properties.append(("measured", "\n  ".join(lines)))


def pytest_terminal_summary(terminalreporter):
    for outcome in ("passed", "failed"):
        for result in terminalreporter.stats.get(outcome, ()):
            for _, text in result.user_properties:
                terminalreporter.write_line(f"{result.head_line}\n  {text}")
