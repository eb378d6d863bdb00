"""Validating a long report in little memory: each item's model takes the place of its JSON at once."""

from contextlib import suppress
from functools import cache
from typing import Any

from pydantic import BaseModel, ValidationError

from protocol.report import CheckerResult, IgnoredUpdate, Inventory, Report, Update

_LISTS: dict[type[BaseModel], dict[str, type[BaseModel]]] = {
    Report: {"checkers": CheckerResult},
    CheckerResult: {"updates": Update, "ignored": IgnoredUpdate, "inventory": Inventory},
}


def validate_items(data: object, model: type[BaseModel] = Report) -> None:
    """Leaves each list as it is from its first fault on, for the validation of the whole to judge."""
    for name, item_model in _LISTS.get(model, {}).items():
        if isinstance(data, dict) and isinstance(items := data.get(name), list):
            with suppress(ValidationError):
                for place, item in enumerate(items):
                    validate_items(item, item_model)
                    items[place] = _compact(item_model.model_validate(item))


def _compact(model: BaseModel) -> BaseModel:
    """The instances of a plain class share the keys of their `__dict__`, which more than halves it."""
    holder = _plain_class(type(model))()
    for name, value in vars(model).items():
        setattr(holder, name, value)
    object.__setattr__(model, "__dict__", vars(holder))
    object.__setattr__(model, "__pydantic_fields_set__", _all_fields(type(model)))
    return model


@cache
def _plain_class(model: Any) -> type:
    return type(model.__name__, (), {})


@cache
def _all_fields(model: Any) -> set[str]:
    """One set for all. Nothing asks which fields a stored report gave."""
    return set(model.model_fields)
