"""A patch day's commands, for the machines that a page has chosen."""

import re
import shlex
from collections.abc import Collection, Iterable

PATCHED_BY_ANSIBLE = frozenset({"apt", "dnf", "zypper", "restart"})

# A host chooses its packages' names, and Ansible would run a template in one.
_PLAIN_PACKAGE = re.compile(r"[A-Za-z0-9][\w.+-]*", re.ASCII)


def patch_day(query: str, filters: Iterable[tuple[str, str]], packages: Collection[str] = ()) -> str | None:
    """None if one of them could not be typed safely. Without `packages`, it installs all security fixes."""
    words = [f"{name}={value}" for name, value in filters]
    if not all(map(_PLAIN_PACKAGE.fullmatch, packages)) or not all(map(str.isprintable, words)):
        return None
    only = f" -e update_agent_packages={','.join(sorted(packages))}" * bool(packages)
    return (
        f"{shlex.join(['update-receiver', 'query', query, *words])} --format hosts > hosts\n"
        f"ansible-playbook update_agent.fleet.patch --limit @hosts{only}\n"
        "update-receiver query patched days=1"
    )
