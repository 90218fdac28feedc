import pytest

from parcelmesh.bootstrap.settings import (
    Settings,
    check_name,
    gateway_url,
    parse_address,
    parse_duration,
    parse_size,
    shortened_name,
)
from parcelmesh.cache.errors import RequestError


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (parse_size, "512MB", 512_000_000),
        (parse_size, " 1.5 gib ", 3 << 29),
        (parse_size, "4096", 4096),
        (parse_duration, "1h", 3600),
        (parse_duration, "0", 0),
        (parse_duration, "2.5 min", 150),
        (parse_address, "laptop-2.local:7900", ("laptop-2.local", 7900)),
        (parse_address, "[::1]:80", ("::1", 80)),
    ],
)
def test_text_is_read(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text"),
    [
        *[(parse_size, text) for text in ("", "lots", "-1MB", "5h", "9" * 400)],
        *[(parse_duration, text) for text in ("inf", "nan", "1MB", "1h30m")],
        *[(parse_address, text) for text in ("host", ":80", "host:65536", "http://host:80", "::1")],
        *[(check_name, text) for text in (" ", "a\x1b[2J", "é" * 32)],
    ],
)
def test_nonsense_is_refused(parse, text):
    with pytest.raises(RequestError):
        parse(text)


def test_a_size_that_lost_its_unit_is_refused():
    with pytest.raises(RequestError, match="unit"):
        Settings(memory_bytes=parse_size("512"))


@pytest.mark.parametrize("text", ["", "\n", "é" * 100])
def test_any_text_shortens_to_a_valid_name(text):
    assert check_name(shortened_name(text))


def test_a_gateway_on_every_interface_is_reached_on_loopback():
    assert gateway_url("0.0.0.0", 80) == "http://127.0.0.1:80"
    assert gateway_url("::", 80) == "http://[::1]:80"
