import subprocess
import sys
from unittest.mock import Mock

import pytest

from parcelmesh.cli.browser import graphical, open_browser
from parcelmesh.cli.trials import presenting


@pytest.mark.parametrize(
    ("platform", "given", "expected"),
    [
        ("linux", {"TERM": "xterm", "BROWSER": "firefox"}, None),
        ("darwin", {"SSH_TTY": "/dev/ttys0"}, None),
        ("win32", {}, {}),
        ("linux", {"DISPLAY": ":0", "TERM": "xterm", "BROWSER": "/bin/w3m %s"}, {"DISPLAY": ":0"}),
        ("darwin", {"BROWSER": "x-www-browser"}, {"BROWSER": "x-www-browser"}),
    ],
)
def test_a_browser_needs_a_screen_and_is_never_a_text_one(platform, given, expected):
    assert graphical(given, platform) == expected


def test_a_browser_that_cannot_start_is_no_failure(monkeypatch):
    monkeypatch.setenv("DISPLAY", ":0")
    monkeypatch.setattr(subprocess, "Popen", start := Mock(side_effect=OSError))
    open_browser("http://127.0.0.1:7600/")
    assert start.call_args.args[0][-1] == "http://127.0.0.1:7600/"


@pytest.mark.parametrize("is_terminal", [False, True])
@pytest.mark.parametrize("browser", [False, True])
def test_only_a_user_at_a_terminal_gets_a_browser(monkeypatch, capsys, is_terminal, browser):
    monkeypatch.setattr(presenting, "open_browser", opener := Mock())
    monkeypatch.setattr(sys.stdout, "isatty", lambda: is_terminal)
    presenting.present("http://127.0.0.1:7600/#token=t", browser=browser)
    assert "http://127.0.0.1:7600/#token=t" in capsys.readouterr().out
    assert opener.called == (is_terminal and browser)
