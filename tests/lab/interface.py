"""Run as a script, it prints what the release on its path offers, as lines that a later one must print too.

A line that starts with `needs` is a demand on the caller instead, of which a later release may have no more.
"""

import argparse
import importlib
import inspect
import re
import tempfile
from enum import EnumMeta
from pathlib import Path
from typing import get_args

import typer
from pydantic import BaseModel

import protocol
from agent.commands import arguments
from agent.config.settings import CoreSettings
from checkers import discovery
from server_stub import app
from server_stub.cli.program import program
from server_stub.queries.catalogue import catalogue
from server_stub.store.schema import open_database

ROOT = Path(protocol.__file__).parents[1]
PROSE = {"description", "title", "examples", "summary", "operationId", "tags"}


def offered_names():
    for package in "agent", "checkers", "protocol", "server_stub":
        for file in (ROOT / package).rglob("*.py"):
            if re.search("^__all__", file.read_text(), re.M):
                path = ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
                module = importlib.import_module(path)
                for name in module.__all__:
                    yield from described(f"{path}.{name}", getattr(module, name))


def described(name, value):
    yield name
    if isinstance(value, str | int | float):
        yield f"{name} is {value!r}"
    elif inspect.isclass(value) and issubclass(value, BaseModel):
        yield from schema(name, value.model_json_schema())
    elif inspect.isfunction(value) or (inspect.isclass(value) and inspect.isfunction(value.__init__)):
        yield from parameters(name, value)
    if inspect.isclass(value):
        yield from (f"needs {name}: {method}()" for method in getattr(value, "__abstractmethods__", ()))
        ours = [
            base for base in value.__mro__ if base.__module__.startswith(("checkers", "protocol", "server"))
        ]
        for member in {key for base in ours for key in vars(base) if not key.startswith("_")}:
            yield f"{name}.{member}"
            if inspect.isroutine(method := getattr(value, member, None)):
                yield from parameters(f"{name}.{member}", method)


def parameters(name, function):
    for position, one in enumerate(inspect.signature(function).parameters.values()):
        if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {one.name} as argument {position}"
        yield f"{name} takes {one.name}"
        if one.default is not one.empty:
            yield re.sub(" at 0x[0-9a-f]+", "", f"{name} takes {one.name}={one.default!r}")
        elif one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            yield f"needs {name}: {one.name}"


def schema(name, node):
    """Each fact of a JSON schema."""
    yield name
    if isinstance(node, dict):
        for key, value in node.items():
            if key == "required" and isinstance(value, list):
                yield from (f"needs {name}: {each}" for each in value)
            elif key not in PROSE or name.endswith("properties"):
                yield from schema(f"{name} {key}", value)
    elif isinstance(node, list):
        for each in node:
            yield from schema(name, each)
    else:
        yield f"{name} {node!r}"


def config_keys():
    yield from schema("config", CoreSettings.model_json_schema())
    for name, claims in discovery.installed().items():
        if (ROOT / "checkers" / name).is_dir():
            model = discovery.settings_model(discovery.load(claims))
            yield from schema(f"config [{name}]", model.model_json_schema())


def flag(command, spelling, *, is_switch, repeats, required, default, choices):
    name = f"{command} {spelling}"
    yield name + ("" if is_switch else " VALUE")
    yield from [f"{name} repeats"] * repeats + [f"needs {command}: {spelling}"] * required
    yield from (f"{name} {choice}" for choice in choices or ())
    if default:
        yield f"{name} is by default {getattr(default, 'value', default)}"


def choices_of(kind):
    """Of an enum or a Literal, also within a union."""
    if isinstance(kind, EnumMeta):
        return [each.value for each in kind]
    return [kind] if isinstance(kind, str) else [one for part in get_args(kind) for one in choices_of(part)]


def typer_flags(name, command):
    yield name
    for one in command.params:
        for spelling in (*one.opts, *one.secondary_opts):
            yield from flag(
                name,
                spelling,
                is_switch=getattr(one, "is_flag", False),
                repeats=one.multiple or one.nargs == -1,
                required=one.required,
                default=one.default,
                choices=choices_of(one.type_descriptor.annotation),
            )
        if one.envvar:
            yield f"{name} reads {one.envvar}"
    for word, below in getattr(command, "commands", {}).items():
        yield from typer_flags(f"{name} {word}", below)


def agent_flags():
    if hasattr(arguments, "program"):
        yield from typer_flags("agent", typer.main.get_command(arguments.program))
        return
    for word, parser in arguments.parsers()[1].items():  # release 0.2 used argparse
        yield f"agent {word}"
        for one in parser._actions[1:]:  # the first is --help
            yield from flag(
                f"agent {word}",
                *one.option_strings,
                is_switch=one.nargs == 0,
                repeats=isinstance(one, argparse._AppendAction),
                required=one.required,
                default=one.default,
                choices=one.choices,
            )


def routes():
    with tempfile.TemporaryDirectory() as folder:
        document = app.create_app(app.Receiver(open_database(f"{folder}/db", create=True))).openapi()
    for path, methods in document["paths"].items():
        for method, route in methods.items():
            yield f"{method} {path}"
            for one in route.get("parameters", ()):
                yield f"{method} {path} takes {one['name']}"
                yield from [f"needs {method} {path}: {one['name']}"] * one.get("required", False)
    for name, model in document["components"]["schemas"].items():
        yield from (f"the API's {name} has {field}" for field in model.get("properties", ()))


def queries():
    for key, query in catalogue().items():
        yield f"query {key}"
        for one in query.parameters:
            yield from flag(
                f"query {key}",
                one.name,
                is_switch=False,
                repeats=one.multi_valued,
                required=one.mandatory,
                default=None,
                choices=one.choices,
            )


if __name__ == "__main__":
    receiver_flags = typer_flags("update-receiver", typer.main.get_command(program))
    print(*offered_names(), *config_keys(), *agent_flags(), *receiver_flags, *routes(), *queries(), sep="\n")
