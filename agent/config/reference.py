"""The sample config and the settings reference, both made from the settings' own models."""

import inspect
import json
import textwrap
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, timedelta
from typing import Any, Literal, NamedTuple, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from agent.config.settings import CoreSettings, Ignore, Server
from checkers import CheckError, discovery
from protocol.duration import format_duration

_COLUMNS = ("| Key | Default | Meaning |", "|---|---|---|")


class _Table(NamedTuple):
    heading: str
    purpose: str
    fields: dict[str, FieldInfo]


def sample_config(values: dict[str, Any]) -> str:
    """Every key explained and commented out, but for `values`, as in {"server.url": ...}."""
    lines = ["# The settings of update-agent. Every key is optional; a commented one shows its default"]
    lines += ["# or an example. `update-agent doctor` checks this file."]
    for table in _tables():
        given = {key: values.get(f"{table.heading.strip('[]')}.{key}".lstrip(".")) for key in table.fields}
        if table.heading:
            # Left standing, so that a key which the admin uncomments lands in its own table.
            lines += ["", f"# {table.heading}" if table.heading.startswith("[[") else table.heading]
            lines += _comment(table.purpose)
        for key, field in table.fields.items():
            lines += ["", *_comment(_meaning(field))]
            value = _default(field) if given[key] is None else given[key]
            if value in (None, []) and field.examples:
                value = field.examples[0]
            lines.append(
                f"{'# ' if given[key] is None else ''}{key} = {_toml('' if value is None else value)}"
            )
    return "\n".join(lines) + "\n"


def settings_reference() -> str:
    """Markdown: a table for each section, and last the keys that several have in common."""
    sections = [(table, {key: _row(key, table.fields[key]) for key in table.fields}) for table in _tables()]
    uses = Counter(row for _, rows in sections for row in rows.values())
    lines = []
    for table, rows in sections:
        shared = ", ".join(f"`{key}`" for key, row in rows.items() if uses[row] > 1)
        lines += [f"## `{table.heading}`" if table.heading else "## Top level", ""]
        lines += [table.purpose + (f" [Shared keys](#shared-keys): {shared}." if shared else ""), ""]
        if own := [row for row in rows.values() if uses[row] == 1]:
            lines += [*_COLUMNS, *own, ""]
    lines += ["## Shared keys", "", *_COLUMNS, *(row for row in uses if uses[row] > 1), ""]
    return "\n".join(lines)


def _row(key: str, field: FieldInfo) -> str:
    default = "" if _default(field) is None else f"`{_toml(_default(field))}`"
    example = f" Example: `{_toml(field.examples[0])}`." if field.examples else ""
    meaning = _meaning(field).replace("*", "\\*").replace("|", "\\|")
    return f"| `{key}` | {default} | {meaning}{example} |"


def _tables() -> Iterator[_Table]:
    top = _table("", CoreSettings, CoreSettings)
    yield top._replace(fields={key: field for key, field in top.fields.items() if field.description})
    yield _table("[server]", Server, Server)
    for name, claims in discovery.installed().items():
        with suppress(CheckError):  # `agent checkers` and every run tell of one that does not load
            checker = discovery.load(claims)
            heading = name if name.replace("-", "_").isidentifier() else json.dumps(name)
            yield _table(f"[{heading}]", checker, discovery.settings_model(checker))
    yield _table("[[ignore]]", Ignore, Ignore)


def _table(heading: str, documented: type, model: type[BaseModel]) -> _Table:
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    return _Table(heading, inspect.cleandoc(documented.__doc__ or "").partition("\n")[0], fields)


def _meaning(field: FieldInfo) -> str:
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    return (field.description or "") + (f" One of {', '.join(map(_toml, choices))}." if choices else "")


def _default(field: FieldInfo) -> Any:
    return None if field.is_required() else field.get_default(call_default_factory=True)


def _toml(value: Any) -> str:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    plain = (
        format_duration(value) if isinstance(value, timedelta) else to_jsonable_python(value, fallback=str)
    )
    return json.dumps(plain, ensure_ascii=False)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 92, initial_indent="# ", subsequent_indent="# ")
