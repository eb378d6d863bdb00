"""Sends a report, and says what is left to a person."""

from collections.abc import Iterator
from typing import Any

from ansible.module_utils.basic import AnsibleModule
from ansible_collections.update_agent.fleet.plugins.module_utils.own_agent import (
    NoPlan,
    ask_plan,
    failed_services,
    send_report,
)
from ansible_collections.update_agent.fleet.plugins.module_utils.programs import runnable, shown


def _left(plan: Any, hostname: str, check_mode: bool) -> "Iterator[str]":
    yield from plan["left"]
    yield from (f"The check saw only a part. {error}" for error in plan["errors"])
    for step in plan["install"] + plan["restart"]:
        if not (check_mode and runnable([step])):
            yield f"Not done: {' && '.join(map(shown, step))}"
    if plan["hostname"] != hostname:
        yield (
            f"This host reports as {plan['hostname']}, so the receiver's lists do not name it as {hostname}. "
            "The playbook update_agent.fleet.install makes the names equal."
        )


def main() -> None:
    module = AnsibleModule(
        {
            "packages": {"type": "list", "elements": "str", "default": []},
            "hostname": {"required": True},
            "failed_before": {"type": "list", "elements": "str", "default": []},
        },
        supports_check_mode=True,
    )
    asked, failures = module.params, []
    left: list[str] = []
    undelivered = None if module.check_mode else send_report()
    if undelivered:
        failures.append(f"The receiver has not got the fresh report. {undelivered}")
    try:
        left += _left(ask_plan(asked["packages"], brief=False), asked["hostname"], module.check_mode)
    except NoPlan as error:
        failures.append(str(error))
    # Last, since a service can start well and fail a moment later.
    broken = [name for name in failed_services() if name not in asked["failed_before"]]
    if broken:
        failures.append(f"These services have failed since the patching began: {', '.join(broken)}.")
    module.exit_json(failed=bool(failures), msg=" ".join(failures), left=left)


if __name__ == "__main__":
    main()
