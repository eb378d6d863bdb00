"""Which hosts --limit really names.

Ansible takes an empty file for all hosts, and a line that is a group's name for that group. The file comes
from the receiver, and each machine chooses its own name there. So a line counts only as one host's name.
"""

from collections.abc import Iterable
from typing import Any

from ansible.inventory.manager import split_host_pattern
from ansible.plugins.action import ActionBase
from ansible.utils.display import Display

_ALL = "To take every host on purpose, give --limit all."


class ActionModule(ActionBase):
    _requires_connection = False

    def run(self, tmp: None = None, task_vars: Any = None) -> dict[str, Any]:
        playbook, matched = self._task.args["playbook"], list(task_vars["ansible_play_hosts_all"])
        patterns = [part for part in split_host_pattern(task_vars.get("ansible_limit") or "") if part]
        if playbook == "patch" and not patterns:
            return {"failed": True, "msg": f"Name the hosts to patch, as in --limit @hosts. {_ALL}"}
        files = [pattern[1:] for pattern in patterns if pattern.startswith("@")]
        if not files:
            return {"hosts": matched}
        names = {name for file in files for name in _lines(file)}
        if not names:
            said = f"The file {', '.join(files)} names no host, so there is nothing to {playbook}. {_ALL}"
            return {"hosts": [], "nothing_to_do": said}
        if unknown := names - {*task_vars["groups"]["all"]}:
            Display().warning(
                f"Left out, as the inventory has no host of that name: {_listed(unknown)}. "
                "After update_agent.fleet.install, each host reports under its name in the inventory."
            )
        if not (hosts := [host for host in matched if host in names]):
            return {"failed": True, "msg": f"No host of the inventory is named in {', '.join(files)}."}
        return {"hosts": hosts}


def _lines(path: str) -> set[str]:
    with open(path, encoding="utf-8", errors="replace") as file:
        return {line.strip() for line in file} - {""}


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(ascii, sorted(names)))
