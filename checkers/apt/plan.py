"""Which updates `apt upgrade` would leave, and why, from apt's own simulations.

Whether phasing defers an update depends on a draw that only libapt can repeat, and older
python-apt has no call for it. So what moves only when phasing is turned off is deferred.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from checkers import CheckError
from checkers.apt.commands import Commands, complaint

# With -y in its configuration, apt refuses even to simulate a downgrade that a pin asks for.
_NO_QUESTIONS = {"APT::Get::Assume-Yes": "false"}
_NO_PHASING = {"APT::Get::Always-Include-Phased-Updates": "true"}


class Plan(NamedTuple):
    deferred: Mapping[str, int] = {}
    """Each with its phasing percentage."""
    kept_back: frozenset[str] = frozenset()
    need_full_upgrade: frozenset[str] = frozenset()
    """Those kept back that install once something else may be removed."""


def make_plan(commands: Commands, candidates: Mapping[str, str]) -> Plan:
    """For the pending packages that are not held. Raises CheckError when dependencies are broken."""
    left = frozenset(candidates) - _moved(commands, "upgrade", {"APT::Get::Upgrade-Allow-New": "true"})
    if not left:
        return Plan()
    by_removal = left & _moved(commands, "dist-upgrade", {})
    phased = _percentages(commands, {name: candidates[name] for name in left - by_removal})
    unphased = _moved(commands, "dist-upgrade", _NO_PHASING) if phased else set()
    deferred = {name: percentage for name, percentage in phased.items() if name in unphased}
    return Plan(deferred, left.difference(deferred), by_removal)


def _moved(commands: Commands, action: str, options: Mapping[str, str]) -> set[str]:
    output = commands.run("apt-get", "--simulate", "-q", action, options={**_NO_QUESTIONS, **options})
    if output.code and re.search(r"(?i)unmet dependencies|broken", output.stderr):
        raise CheckError(
            f"Installed packages are broken: {complaint(output)}. Run `sudo apt --fix-broken install`."
        )
    if output.code:
        raise CheckError(
            f"apt cannot plan the upgrade: {complaint(output)}. Run `sudo apt {action}` to see why."
        )
    return set(re.findall(r"^Inst (\S+) \[", output.stdout, re.M))


def _percentages(commands: Commands, candidates: Mapping[str, str]) -> dict[str, int]:
    """Of those candidates that are still being phased in."""
    if not candidates:
        return {}
    shown = commands.run("apt-cache", "show", *(f"{name}={version}" for name, version in candidates.items()))
    found = {}
    for stanza in shown.stdout.split("\n\n"):
        fields = dict(re.findall(r"^(Package|Architecture|Phased-Update-Percentage): *(\S+)", stanza, re.M))
        if (percentage := fields.get("Phased-Update-Percentage", "")).isdecimal() and int(percentage) < 100:
            foreign = f"{fields['Package']}:{fields.get('Architecture')}"
            found[foreign if foreign in candidates else fields["Package"]] = int(percentage)
    return found
