"""Copies and installs the agent's package that fits a host, unless it has that release or a later one."""

import re
from pathlib import Path
from typing import Any

from ansible.plugins.action import ActionBase

_MODULE = "update_agent.fleet.agent_package"


class ActionModule(ActionBase):
    TRANSFERS_FILES = True

    def run(self, tmp: None = None, task_vars: Any = None) -> Any:
        super().run(tmp, task_vars)
        try:
            return self._install(self._task.args["packages"], task_vars)
        finally:
            self._remove_tmp_path(self._connection._shell.tmpdir)

    def _install(self, packages: dict[str, dict[str, str]], task_vars: Any) -> Any:
        host = self._execute_module(_MODULE, module_args={}, task_vars=task_vars)
        if host.get("failed"):
            return host
        # What the host says only chooses among the packages. It never becomes a path.
        if not (package := packages.get(host["kind"])):
            return {
                "failed": True,
                "msg": f"This host needs the package {host['kind']!a}, and there are: {', '.join(packages)}. "
                "`make packages` builds all that exist. docs/systemd.md has other ways to install the agent.",
            }
        if _release(host["version"]) >= _release(package["version"]):
            return {"changed": False}
        if self._task.check_mode:
            return {"changed": True}
        shell = self._connection._shell
        copy = shell.join_path(shell.tmpdir, Path(package["path"]).name)
        self._transfer_file(package["path"], copy)
        self._fixup_perms2((shell.tmpdir, copy))
        return self._execute_module(_MODULE, module_args={"path": copy}, task_vars=task_vars)


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version.partition("+")[0])]
