"""Runs the commands that this host's own agent plans: first the fixes, then the safe restarts."""

import os
from typing import Any

from ansible.module_utils.basic import AnsibleModule
from ansible_collections.update_agent.fleet.plugins.module_utils.own_agent import (
    NoPlan,
    ask_plan,
    failed_services,
    send_report,
)
from ansible_collections.update_agent.fleet.plugins.module_utils.programs import runnable, shown, unattended

_REFRESHES = (["apt", "update"], ["zypper", "refresh"])


class Patching:
    def __init__(self, packages: "list[str]") -> None:
        self._packages = packages
        self.plan = ask_plan(packages, brief=True)
        self.done: list[str] = []
        self.failures: list[str] = []
        self.changed = False

    def foresee(self, restart: bool) -> None:
        steps = runnable(self.plan["install"]) + (runnable(self.plan["restart"]) if restart else [])
        self.changed = bool(steps)
        free = (update for update in self.plan["updates"] if update["phasing"] not in ("held", "pinned"))
        self.done += [f"Pending: {_described(update)}" for update in free]
        self.done += [f"Would run: {shown(words)}" for step in steps for words in step]

    def install(self) -> None:
        steps, before, errors = runnable(self.plan["install"]), self.plan["updates"], self.plan["errors"]
        if not steps:
            return
        send_report()  # the receiver can prove only a fix that it has seen pending
        self._run(steps)
        self._plan_again()
        pending = {(update["name"], update["current_version"]) for update in self.plan["updates"]}
        gone = [update for update in before if (update["name"], update["current_version"]) not in pending]
        # A check that has just begun to fail lists less, without anything having been installed.
        if self.plan["errors"] in ([], errors):
            self.done += [f"Installed {_described(update)}" for update in gone]
        if not self.failures and runnable(self.plan["install"]):
            names = ", ".join(update["name"] for update in self.plan["updates"])
            self.failures.append(f"The package manager saw no failure, but these are still pending: {names}.")

    def restart(self) -> None:
        steps, before = runnable(self.plan["restart"]), self.plan["runs_old_code"]
        if steps and not self.failures:
            self._run(steps)
            self._plan_again()
            if not self.failures:
                self.done += [
                    f"Restarted {name}" for name in before if name not in self.plan["runs_old_code"]
                ]

    def _plan_again(self) -> None:
        self.plan = ask_plan(self._packages, brief=True)

    def _run(self, steps: "list[list[list[str]]]") -> None:
        """Every step, since a later one may take away the locks that an earlier one has set."""
        self.changed = True
        for step in steps:
            for words in step:
                done = unattended(*words)
                # The agent's check has already named a source that fails.
                if done.code and [os.path.basename(words[0]), words[-1]] not in _REFRESHES:
                    self.failures.append(f"`{shown(words)}` failed: {done.complaint}")
                    break


def _described(update: Any) -> str:
    why = f" ({update['phasing']})" if update["phasing"] else ""
    return f"{update['name']} {update['current_version']} -> {update['new_version']}{why}"


def _why_nothing(plan: Any, packages: "list[str]") -> str:
    if plan["updates"]:
        return "Nothing, as all that is pending is left to you"
    wanted = f"update of {', '.join(packages)}" if packages else "security fix"
    return f"Nothing, as the package manager has no {wanted} to install"


def main() -> None:
    module = AnsibleModule(
        {
            "packages": {"type": "list", "elements": "str", "default": []},
            "restart": {"type": "bool", "default": True},
            "allow_incomplete": {"type": "bool", "default": False},
        },
        supports_check_mode=True,
    )
    asked, failed_before = module.params, failed_services()
    try:
        patching = Patching(asked["packages"])
    except NoPlan as error:
        module.fail_json(msg=str(error))
    try:
        if module.check_mode:
            patching.foresee(asked["restart"])
        else:
            patching.install()
            if asked["restart"]:
                patching.restart()
    except NoPlan as error:
        patching.failures.append(str(error))
    failures, done, errors = patching.failures, patching.done, patching.plan["errors"]
    if errors and not asked["allow_incomplete"]:
        failures.append(
            f"The check saw only a part, so fixes may be missing. {' '.join(errors)} "
            "Mend that, or accept it with -e update_agent_allow_incomplete=true."
        )
    if not (done or failures or errors):
        done.append(_why_nothing(patching.plan, asked["packages"]))
    module.exit_json(
        changed=patching.changed,
        failed=bool(failures),
        msg=" ".join(failures),
        done=done,
        needs_reboot=patching.plan["needs_reboot"],
        runs_old_code=patching.changed and bool(patching.plan["runs_old_code"]),
        failed_before=failed_before,
    )


if __name__ == "__main__":
    main()
