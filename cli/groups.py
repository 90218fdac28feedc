"""Flags that are declared once, for every command that takes them.

A *group* is a function whose parameters are flags. Typer sees them as the command's own, and the
command gets what the group makes of them.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import typer

from ..cache.errors import RequestError
from .configuration import SettingError, origins_in

_Command = Callable[..., None]
_Group = Callable[..., object]

_CONTEXT = inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)


def with_groups(*for_effect: _Group, **for_value: _Group) -> Callable[[_Command], _Command]:
    """Each keyword names the parameter of the command that takes its group's value."""

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            for group in for_effect:
                _call(group, given)
            made = {name: _call(group, given) for name, group in for_value.items()}
            command(**_for(command, given | made))

        parameters = {_CONTEXT.name: _CONTEXT}
        for function in (command, *for_value.values(), *for_effect):
            for name, each in inspect.signature(function).parameters.items():
                if not (function is command and name in for_value):
                    parameters[name] = each.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        run.__annotations__ = {name: each.annotation for name, each in parameters.items()}
        vars(run)["__signature__"] = inspect.Signature(list(parameters.values()))
        return run

    return decorate


def _for(function: Callable[..., object], given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: given[name] for name in inspect.signature(function).parameters if name in given}


def _call(group: _Group, given: Mapping[str, Any]) -> object:
    """If a setting that nobody typed brings the same refusal by itself, say where it stands."""
    try:
        return group(**_for(group, given))
    except RequestError as error:
        context = given["context"]
        for name, origin in origins_in(context).items():
            try:
                group(**_for(group, {"context": context, name: given[name]}))
            except RequestError as alone:
                if str(alone) == str(error):
                    raise SettingError(f"{origin.place}: {error}") from error
        raise
