"""Settings from the environment and from a TOML file, for the flags that were not typed.

A setting is any flag of `start`: `--max-age` is `max-age` in the file, and `PARCELMESH_MAX_AGE`.
Values become Typer's defaults, so they are read and checked as typed ones are.
"""

import os
import re
import shlex
from collections.abc import Collection, Generator, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, NamedTuple, cast

import platformdirs
import typer

from ..cache.errors import ParcelmeshError, RequestError
from ..cache.texts import decoded, read_small

PREFIX = "PARCELMESH_"
FILE_VARIABLE = f"{PREFIX}CONFIG"
MAX_FILE_BYTES = 256 << 10

_NOT_SETTINGS = ("config", "until-eof")
_PATHS = ("state", "credentials", "ca", "source")


class SettingError(RequestError):
    """Its sentence begins with the file and key, or the variable, that is at fault."""


class Origin(NamedTuple):
    key: str
    place: str
    """Such as `memory in /etc/parcelmesh.toml`."""


def _config_option(*only: str) -> Any:
    """`--config`, for a command that takes these settings; with none, all it has flags for."""

    def configure(context: typer.Context, named: Path | None) -> None:
        if not context.resilient_parsing:  # as it is while a shell asks for completions
            _configure(context, named, only)

    return typer.Option(
        metavar="FILE",
        help=f"Settings in TOML. Default: ${FILE_VARIABLE}, or the user's own file.",
        callback=configure,
        is_eager=True,
    )


PeerConfig = Annotated[Path | None, _config_option()]
ClientConfig = Annotated[Path | None, _config_option("port", "state")]


def origins_in(context: typer.Context) -> dict[str, Origin]:
    """Of the settings in force, by the names of their parameters. A typed flag has none."""
    found: Mapping[str, Origin] = context.meta.get(__name__, {})
    return {name: origin for name, origin in found.items() if not is_typed(context, name)}


def is_typed(context: typer.Context, name: str) -> bool:
    source = context.get_parameter_source(name)
    return source is not None and source.name == "COMMANDLINE"


def environment_for_children(context: typer.Context) -> dict[str, str]:
    """Without settings, since those are one peer's: a second could not share its ports."""
    variables = set(map(_variable_of, _keys_in(context)))
    rest = {name: value for name, value in os.environ.items() if name not in variables}
    return rest | {FILE_VARIABLE: os.devnull}


def _configure(context: typer.Context, path: Path | None, only: Collection[str]) -> None:
    keys, environment = _keys_in(context), dict[str, str]()
    if not context.params.get("until_eof"):  # a child has the flags that its parent chose, alone
        environment = {name: value for name, value in os.environ.items() if _is_meant(value)}
        path = path or _usual_file(environment)
    in_file = _read(path, keys) if path else {}
    defaults, origins = dict[str, object](), dict[str, Origin]()
    for flag in context.command.params:
        key = _key_of(flag)
        if key not in (only or keys):
            continue
        if (place := _variable_of(key)) in environment:
            value = _words_in(environment[place], place) if flag.multiple else environment[place]
        elif path and key in in_file:
            place = f"{key} in {path}"
            value = _as_typed(in_file[key], flag, place)
        else:
            continue
        if key in _PATHS and "://" not in value:
            folder = path.parent if path and place not in environment else Path()
            value = str(folder / os.path.expanduser(str(value)))  # noqa: PTH111 (the other raises)
        try:
            flag.process_value(context, value)
        except typer.BadParameter as error:
            if getattr(flag, "is_flag", False):
                raise SettingError(f"{place}: This is a switch; write true or false.") from error
            raise SettingError(f"{place}: {error.message.rstrip('.')}; correct it.") from error
        defaults[flag.name], origins[flag.name] = value, Origin(key, place)
    context.default_map, context.meta[__name__] = defaults, origins
    context.with_resource(_naming_origins(context))


def _is_meant(value: str) -> bool:
    """Beside a service named parcelmesh, Kubernetes sets `PARCELMESH_PORT=tcp://...` unasked."""
    return bool(value) and not value.startswith(("tcp://", "udp://"))


def _usual_file(environment: Mapping[str, str]) -> Path | None:
    if FILE_VARIABLE in environment:
        return Path(environment[FILE_VARIABLE])
    path = platformdirs.user_config_path("parcelmesh", False) / "config.toml"
    return path if os.path.exists(path) else None  # noqa: PTH110 (a closed home is no error)


def _keys_in(context: typer.Context) -> list[str]:
    program: Any = context.find_root().command
    keys = map(_key_of, program.commands["start"].params)
    return [key for key in keys if key not in _NOT_SETTINGS]


def _key_of(flag: Any) -> str:
    return flag.opts[0].removeprefix("--")


def _variable_of(key: str) -> str:
    return PREFIX + key.upper().replace("-", "_")


def _read(path: Path, keys: Collection[str]) -> dict[str, object]:
    import difflib
    import tomllib

    try:
        table = tomllib.loads(decoded(read_small(path, "settings file", MAX_FILE_BYTES)))
    except UnicodeError:
        raise SettingError(f"{path} is in an old code page; save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        remedy = 'write each setting as key = "value"'
        if re.search("hex value|Unescaped|Unicode scalar", str(error)):  # as in "C:\Users"
            remedy = "put a value that holds a backslash in single quotes"
        raise SettingError(f"{path} is not TOML ({error}); {remedy}.") from None
    for key in table:
        if key == "invite":
            raise SettingError(
                f"invite in {path}: The invite is a secret, and no setting; "
                f"give it to 'join' once, or set {PREFIX}INVITE."
            )
        if key not in keys:
            near = difflib.get_close_matches(key.lower(), keys, 1)
            remedy = f"did you mean {near[0]}?" if near else "use the flags of 'start' as keys."
            raise SettingError(f"{key[:80]} in {path}: There is no such setting; {remedy}")
    return table


def _as_typed(value: object, flag: Any, place: str) -> str | list[str]:
    """What one would have written after the flag."""
    if getattr(flag, "is_flag", False):
        if not isinstance(value, bool):
            raise SettingError(f"{place}: This is a switch; write true or false, without quotes.")
        return str(value)
    items = [value]
    if flag.multiple and isinstance(value, list):
        items = cast("list[object]", value)
    if not all(type(item) in (str, int, float) and "\0" not in str(item) for item in items):
        wanted = "text in quotes, or a list of such" if flag.multiple else "one text or number"
        raise SettingError(f"{place}: That kind of value does not fit; give {wanted}.")
    return list(map(str, items)) if flag.multiple else str(items[0])


def _words_in(text: str, place: str) -> list[str]:
    """As a shell splits them, except that a backslash stays, for paths on Windows."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.commenters, words.escape = True, "", ""
    try:
        return list(cast("Iterator[str]", words))
    except ValueError:
        raise SettingError(f"{place}: A quotation is not closed; close it.") from None


@contextmanager
def _naming_origins(context: typer.Context) -> Generator[None]:
    """A later failure may speak of a flag that its reader never typed."""
    try:
        yield
    except SettingError:
        raise
    except ParcelmeshError as error:
        named = re.findall(r"--([a-z-]+)", str(error))
        if places := [each.place for each in origins_in(context).values() if each.key in named]:
            error.args = (f"{error} Note the setting {' and '.join(places)}.",)
        raise
