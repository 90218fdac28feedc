import json
import logging
import os
import re
import sys
from pathlib import Path

import pytest

from parcelmesh.bootstrap import memory, peer
from parcelmesh.bootstrap.meeting.invite import Invite
from parcelmesh.bootstrap.storage.notebook import Notebook
from parcelmesh.cli import configuration
from parcelmesh.cli.main import main
from parcelmesh.cli.peers import serving, supervise
from parcelmesh.cli.peers.logs import logging_at

EXAMPLE = Path(__file__).parents[2] / "examples" / "parcelmesh.toml"


@pytest.fixture
def file(tmp_path, monkeypatch):
    """Where the user's own settings are."""
    monkeypatch.delenv(configuration.FILE_VARIABLE)
    monkeypatch.setattr(configuration.platformdirs, "user_config_path", lambda *_: tmp_path)
    return tmp_path / "config.toml"


@pytest.fixture
def arguments_of(command, monkeypatch):
    """What `start` or `join` would open its peer with."""
    calls = []
    for name in ("start_overlay", "join_overlay"):
        monkeypatch.setattr(peer, name, lambda *arguments: arguments)
    monkeypatch.setattr(serving, "serve", lambda opening, until_eof: calls.append(opening))
    return lambda *words: (command(*words), calls.pop())[1]


def test_a_flag_beats_a_variable_which_beats_the_file(arguments_of, file, monkeypatch):
    file.write_text(
        'source = "city.gpkg"\nstate = "kept"\nname = "file"\nport = 1\nmemory = 3000\n'
        'mdns = false\npersist = false\npeer = ["a:1", "b:2"]\ntopology = "springs"'
    )
    monkeypatch.setenv("PARCELMESH_NAME", "variable")
    monkeypatch.setenv("PARCELMESH_PORT", "2")
    monkeypatch.setenv("PARCELMESH_MEMORY", "")
    monkeypatch.setenv("PARCELMESH_TYPES", "'kind > type' roads:class")
    source, settings, proposal, declared = arguments_of("start", "--port", 3, "--persist")
    assert (settings.port, settings.name, settings.memory_bytes) == (3, "variable", 3000)
    assert (settings.mdns, settings.persist, proposal.topology) == (False, True, "springs")
    assert settings.peers == (("a", 1), ("b", 2))
    assert list(declared.types) == ["kind > type", "roads:class"]
    assert (Path(source), settings.state) == (file.with_name("city.gpkg"), file.with_name("kept"))

    notebook = Notebook(file.parent, "overlay")
    memory.remember_options(notebook, settings)
    assert notebook.read(memory._Options).given == {"port": 3, "persist": True}


def test_a_service_link_is_no_setting(arguments_of, file, monkeypatch):
    file.write_text("port = 1")
    monkeypatch.setenv("PARCELMESH_PORT", "tcp://10.0.0.7:7800")
    assert arguments_of("start", "city.gpkg")[1].port == 1


@pytest.mark.parametrize(
    ("text", "key", "cause"),
    [
        ('memroy = "1GB"', "memroy", "did you mean memory?"),
        ("no-mdns = true", "no-mdns", "did you mean mdns?"),
        ('invite = "ABCD"', "invite", "PARCELMESH_INVITE"),
        ('name = "Ana"\nmemory = "lots"', "memory", "512MB"),
        ("port = 70000", "port", "65535"),
        ('mdns = "no"', "mdns", "true or false"),
        ('name = ["a"]', "name", "one text"),
        ('replacement = "fifo"', "replacement", "focused"),
        ("concurrency = 0", "concurrency", "1 to 64"),
        ("memory = 1GB", "", "line 1"),
        (r'state = "C:\Users\ana"', "", "single quotes"),
        (r'state = "D:\maps"', "", "single quotes"),
        ('rate = "5/s"', "rate", "nothing for a file"),
    ],
)
def test_a_bad_setting_is_named_with_its_file_and_cause(command, file, text, key, cause):
    file.write_text(text)
    sentence = command("start", "a.csv", "--no-mdns", fails=True)
    assert (f"{key} in {file}" if key else str(file)) in sentence
    assert cause in sentence


def test_a_variable_is_named_and_a_typed_flag_blames_no_setting(command, file, monkeypatch):
    file.write_text('name = "Ana"\nmemory = "1GB"')
    assert str(file) not in command("join", "--memory", "lots", fails=True)
    monkeypatch.setenv("PARCELMESH_MEMORY", "lots")
    assert command("join", "--no-mdns", fails=True).startswith("PARCELMESH_MEMORY: 'lots'")
    monkeypatch.setenv("PARCELMESH_MDNS", "maybe")
    assert "true or false" in command("join", fails=True)


def test_children_and_help_go_without_the_settings(command, arguments_of, file, monkeypatch):
    file.write_text("not TOML")
    monkeypatch.setenv("PARCELMESH_PORT", "2")
    monkeypatch.setenv("PARCELMESH_AUTH_HOST", "maps.test")
    assert "--config" in command("join", "--help")
    assert arguments_of("join", "--until-eof")[1].given == {}

    file.write_text('memory = "for peers, so not read here"')
    calls = []
    monkeypatch.setattr(supervise, "run_supervise", lambda *arguments: calls.append(arguments))
    command("supervise", "--min", 0, "--max", 1)
    command("supervise", "--min", 0, "--max", 1, "--state", "typed")
    (_, configured, environment, *_), (_, typed, *_) = calls
    assert (configured.port, typed) == (2, (None, Path("typed")))
    assert "PARCELMESH_PORT" not in environment
    assert environment["PARCELMESH_CONFIG"] == os.devnull
    assert environment["PARCELMESH_AUTH_HOST"] == "maps.test"


def test_the_example_file_is_valid_with_its_comments_taken_in(arguments_of, file):
    file.write_text(re.sub(r"(?m)^#(?=\w)", "", EXAMPLE.read_text()))
    source, settings, *_ = arguments_of("start", "--log-level", "error")
    assert (source, settings.port) == ("https://example.org/features", 7800)
    assert settings.peers


def test_the_shell_can_complete_a_flag(command, file, monkeypatch):
    file.write_text("not TOML")
    monkeypatch.setenv("_PARCELMESH_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", "parcelmesh join --mem")
    monkeypatch.setenv("COMP_CWORD", "2")
    assert command().split() == ["--memory"]


@pytest.mark.parametrize("flag", ["topology", "indicator", "split", "replacement", "summaries"])
def test_the_shell_offers_the_words_that_the_manual_lists(command, monkeypatch, flag):
    reference = (EXAMPLE.parents[1] / "docs/commands.md").read_text(encoding="utf-8")
    listed = re.search(rf"^\| `--{flag} (\S+)`", reference, re.MULTILINE)[1].split("\\|")
    monkeypatch.setenv("_PARCELMESH_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"parcelmesh start --{flag} ")
    monkeypatch.setenv("COMP_CWORD", "3")
    assert command().split() == listed


@pytest.mark.parametrize("as_json", [False, True])
def test_a_log_holds_no_secret_and_no_forged_line(capsys, as_json):
    forged = "\n2030-01-01T00:00:00.000Z ERROR forged\r\x1b[2J\u2028"
    invite = str(Invite.generate())
    told = f"http://me:sesame@maps.test/?f=json&key=sesame Bearer sesame-sesame {invite}{forged}"
    with logging_at("info", as_json=as_json):
        logging.getLogger("parcelmesh.any").info("Told %s", told, exc_info=LookupError(told))
        logging.getLogger("parcelmesh.any").debug("Too fine.")
        logging.getLogger("httpx2").info("A request.")
    text = capsys.readouterr().err
    (record,) = [line for line in text.splitlines() if not line.startswith("  | ")]
    assert "maps.test" in record
    assert not any(each in text for each in ("sesame", invite, "\x1b"))
    if as_json:
        assert json.loads(record)["level"] == "info"
        assert "LookupError" in json.loads(record)["exception"]


def test_a_json_log_ends_with_the_failure(command, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["parcelmesh", "backend", "no.csv", "--log-format", "json"])
    with pytest.raises(SystemExit, match="1"):
        main()
    record = json.loads(capsys.readouterr().err)
    assert (record["event"], "no.csv" in record["message"]) == ("failed", True)
