"""Making a checker's inventory fit for a report. It may come from anyone's code."""

from collections.abc import Iterable

from checkers import Result
from checkers.base import MALFORMED_INVENTORY, fitted_text
from protocol.inventory import as_lines, read_lines
from protocol.report import MAX_NAME, Inventory, System
from protocol.text import redact


def fitted_inventory(result: Result) -> tuple[list[Inventory] | None, list[str] | None]:
    """The inventory and the places that it lacks, each in one fixed order."""
    inventory, lacking = None, list(map(str, result.not_inventoried))
    try:
        if result.inventory is not None:
            fitted = (_fitted(Inventory.model_validate(dict(one))) for one in result.inventory)
            inventory = sorted(fitted, key=lambda one: (one.ecosystem, one.sources, one.packages))
    except (ValueError, TypeError):  # the updates are still good
        result.notes.append(MALFORMED_INVENTORY)
        lacking.append(f"everything ({MALFORMED_INVENTORY})")
    return inventory, fitted_names(lacking) or None


def _fitted(inventory: Inventory) -> Inventory:
    fields = {key: fitted_text(text, MAX_NAME) for key, text in inventory.system or () if text}
    lines = {_line(line.removesuffix("\r")) for line in inventory.packages.split("\n")}
    return Inventory(
        ecosystem=fitted_text(inventory.ecosystem, MAX_NAME),
        sources=fitted_names(inventory.sources),
        system=System(**{"id": "linux", **fields}) if inventory.system else None,
        packages="\n".join(sorted(lines - {""})),
    )


def _line(line: str) -> str:
    redacted = redact(line)
    if len(line) <= MAX_NAME and redacted == line and line.replace("\t", "").isprintable():
        return line
    return as_lines(read_lines([redacted]))


def fitted_names(texts: Iterable[str]) -> list[str]:
    return sorted({fitted_text(text, MAX_NAME) for text in texts})
