import os

import pytest
import typer

from parcelmesh.cli.configuration import FILE_VARIABLE, environment_for_children
from parcelmesh.cli.program import app
from parcelmesh.sim.determinism import virtual_clock


@pytest.fixture(scope="session", autouse=True)
def _no_settings_of_the_developer():
    """Neither in this process, nor in any that it starts."""
    plain = environment_for_children(typer.Context(typer.main.get_command(app)))
    with pytest.MonkeyPatch.context() as patch:
        for name in {*os.environ.keys() - plain.keys(), "PARCELMESH_INVITE"}:
            patch.delenv(name, raising=False)
        patch.setenv(FILE_VARIABLE, plain[FILE_VARIABLE])
        yield


@pytest.fixture
def autojump_clock():
    """In place of pytest-trio's, which jumps to every deadline while a thread works."""
    with virtual_clock() as clock:
        yield clock
