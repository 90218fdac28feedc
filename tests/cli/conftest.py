import sys

import pytest
import trio

from parcelmesh.bootstrap.state import HOME_VARIABLE
from parcelmesh.cli.main import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv(HOME_VARIABLE, str(tmp_path / "home"))
    monkeypatch.setenv("COLUMNS", "200")

    def run(*arguments, fails=False, both=False):
        """What it printed; for a failure, its one sentence."""
        monkeypatch.setattr(sys, "argv", ["parcelmesh", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        assert ended.value.code == int(fails), err
        if not fails:
            assert both or not err
            return (out, err) if both else out
        (sentence,) = err.splitlines()
        assert not out
        assert ";" in sentence
        return sentence

    return run


@pytest.fixture
def ask(peer, command):
    return lambda *words, **options: trio.to_thread.run_sync(lambda: command(*words, **options))
