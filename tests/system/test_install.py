"""The demo runs from an installation that has nothing but what the package declares."""

import re
import shutil
import sys
import venv

import pytest

from support.system.prerequisites import CHECKOUT
from support.system.processes import run

INSTALL_SECONDS = 900  # with an empty download cache
DEMO_SECONDS = 180


def built_wheel(folder):
    """From a clone: leftovers of earlier builds in the checkout could hide a missing file."""
    run("git", "clone", "--quiet", CHECKOUT, folder / "clone")
    build = [sys.executable, "-m", "build", "--outdir", folder / "dist", folder / "clone"]
    run(*build, cwd=folder, seconds=INSTALL_SECONDS)
    shutil.rmtree(folder / "clone")
    (wheel,) = (folder / "dist").glob("*.whl")
    return wheel


def git_url(folder):
    return f"git+{CHECKOUT.as_uri()}"


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """Empty at first. The dependencies stay for the next case, since they are slow to install."""
    folder = tmp_path_factory.mktemp("venv")
    venv.create(folder)
    yield folder
    shutil.rmtree(folder)  # pytest keeps the folders of its last runs, and this one is large


@pytest.mark.parametrize("package", [built_wheel, git_url])
def test_demo_runs_from_a_fresh_installation_of_the_last_commit(
    lan, environment, tmp_path, report, package
):
    (libraries,) = environment.glob("lib/python*/site-packages")
    pip = [sys.executable, "-m", "pip", "--python", environment / "bin" / "python"]
    run(*pip, "uninstall", "--yes", "parcelmesh", cwd=tmp_path)
    assert not [*libraries.glob("parcelmesh*")]
    run(*pip, "install", "--no-compile", package(tmp_path), cwd=tmp_path, seconds=INSTALL_SECONDS)

    assert not [
        name for name in ("cache", "cli", "overlay", "tests") if (libraries / name).exists()
    ]

    static = libraries / "parcelmesh" / "gateway" / "page" / "static"
    assert {file.suffix for file in static.iterdir()} == {".css", ".html", ".js", ".svg"}
    assert (libraries / "xstatic" / "pkg" / "leaflet" / "data" / "leaflet-src.esm.js").exists()

    demo = [environment / "bin" / "parcelmesh", "demo", "--once"]
    output = lan.add_host("laptop").run(*demo, seconds=DEMO_SECONDS)
    report(*output.strip().splitlines())
    assert "generated" in output
    assert int(re.search(r"Hit rate\D+(\d+)", output)[1]) > 0
    assert int(re.search(r"requests saved\W+?(-?\d+)", output)[1]) > 0
