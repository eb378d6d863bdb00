"""The restart checker sees what runs, but only the package checker knows whose build it is."""

from collections.abc import Sequence

from checkers.toolkit.rpm.version import evr_key
from protocol import CheckerResult
from protocol.inventory import FOREIGN, KERNEL, RUNNING, Package, as_lines, read_lines


def relate_running_to_installed(entries: Sequence[CheckerResult]) -> None:
    restart = next((entry for entry in entries if entry.name == "restart" and entry.updates), None)
    others = (one for entry in entries if entry is not restart for one in entry.inventory or ())
    if not restart or not (system := next((one for one in others if not one.sources), None)):
        return
    lines = list(read_lines(system.packages.split("\n")))
    foreign = {line.name.partition(":")[0] for line in lines if line.has_mark(FOREIGN)}
    for inventory in restart.inventory or ():
        inventory.packages = as_lines(
            line._replace(mark=f"{FOREIGN},{RUNNING}") if line.name.partition(":")[0] in foreign else line
            for line in read_lines(inventory.packages.split("\n"))
        )
    _name_the_kernels_step(restart, system.ecosystem, [line for line in lines if not line.has_mark(FOREIGN)])


def _name_the_kernels_step(restart: CheckerResult, ecosystem: str, lines: list[Package]) -> None:
    """So that a receiver can say which flaws the reboot fixes. The update's source is the new image."""
    booted = next((line for line in lines if line.has_mark(KERNEL) and line.has_mark(RUNNING)), None)
    # Only rpm has several versions under one name, and the newest is the one to boot.
    kernels = sorted((line for line in lines if line.mark == KERNEL), key=lambda line: evr_key(line.version))
    installed = {line.name: line.source for line in kernels}
    for update in restart.updates:
        due = installed.get(update.source or "")
        if booted and due and due[0] == booted.source[0]:
            update.ecosystem, update.source_package = ecosystem, due[0]
            update.current_source_version, update.new_source_version = booted.source[1], due[1]
