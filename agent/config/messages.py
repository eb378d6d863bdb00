"""The words for what is wrong in a config file."""

from collections.abc import Iterable, Iterator
from typing import get_args

from pydantic import BaseModel, ValidationError

from agent.config.settings import Server

_PLAINER = {
    "list_type": 'must be a list, such as ["a", "b"]',
    "model_type": "must be a table, under a heading in square brackets",
    "string_type": "must be text in quotes",
    "bool_parsing": "must be true or false",
    "date_from_datetime_parsing": "must be a date, such as 2027-01-31",
    "missing": "is missing",
}


def suggest(word: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or all of them when none is near."""
    from difflib import get_close_matches

    names = {name.lower(): name for name in sorted(valid)}
    if nearest := get_close_matches(word.lower(), names, n=1, cutoff=0.55):
        return f'Did you mean "{names[nearest[0]]}"?'
    return f"The valid names are {', '.join(names.values())}."


def unknown_key(key: str, valid: Iterable[str]) -> str:
    """`key` is the whole dotted path, and `valid` the names that may stand in its place."""
    name = key.rpartition(".")[2]
    if name == "token":  # "Did you mean token_file?" would get the secret printed as a file's name
        advice = "Put the token in a file of its own, named token beside this one, or in UPDATE_AGENT_TOKEN."
    elif name in Server.model_fields:
        advice = "It belongs under the heading [server]."
    elif name in ("hostname", "tags", "checkers", "search", "check_found") and not key.startswith("ignore["):
        advice = "It belongs above the first heading."
    else:
        advice = suggest(name, valid)
    return f'unknown key "{key}". {advice}'


def faults(error: ValidationError, model: type[BaseModel], section: str = "") -> Iterator[str]:
    """A line for each wrong key. It never repeats a value, which could be a secret in the wrong place."""
    for fault in error.errors():
        path = (section, *fault["loc"]) if section else fault["loc"]
        key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
        if fault["type"] == "extra_forbidden":
            yield unknown_key(key, _keys_at(model, fault["loc"][:-1]))
        elif key == "ignore" and fault["type"] == "list_type":
            yield "ignore: write each rule under [[ignore]], with double brackets"
        else:
            yield f"{key}: {_PLAINER.get(fault['type'], fault['msg'].removeprefix('Value error, '))}"


def _keys_at(model: type[BaseModel], path: tuple[int | str, ...]) -> list[str]:
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    for index, part in enumerate(path):
        if isinstance(part, str) and part in fields:
            annotation = fields[part].annotation
            for kind in (annotation, *get_args(annotation)):
                if isinstance(kind, type) and not get_args(kind) and issubclass(kind, BaseModel):
                    return _keys_at(kind, path[index + 1 :])
    return list(fields)
