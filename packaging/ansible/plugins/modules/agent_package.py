"""Says which package of the agent this host needs and has. With a `path`, installs that file."""

import os
import re

from ansible.module_utils.basic import AnsibleModule
from ansible_collections.update_agent.fleet.plugins.module_utils.programs import apt_install, run, unattended


def _family() -> "list[str]":
    with open("/etc/os-release", encoding="utf-8", errors="replace") as file:
        return re.findall(r"\w+", " ".join(re.findall(r"(?m)^ID(?:_LIKE)?=(.*)", file.read())))


def _describe(is_debian: bool) -> "dict[str, str]":
    if is_debian:
        kind = f"deb {run('dpkg', '--print-architecture').stdout.strip()}"
        query = run("dpkg-query", "--show", "--showformat=${db:Status-Status} ${Version}", "update-agent")
    else:
        form = "for a system without dpkg and rpm on" if run("rpm", "--version").code else "rpm"
        kind = f"{form} {os.uname().machine}"
        query = run("rpm", "--query", "--queryformat=installed %{VERSION}", "update-agent")
    state, _, version = query.stdout.partition(" ")
    return {"kind": kind, "version": version if state == "installed" else ""}


def main() -> None:
    module = AnsibleModule({"path": {"type": "path"}}, supports_check_mode=True)
    path, family = module.params["path"], _family()
    is_debian = "debian" in family or "ubuntu" in family
    if not path:
        module.exit_json(**_describe(is_debian))
    if is_debian:
        done = apt_install(path)
    elif "suse" in family:
        done = unattended("zypper", "install", "--allow-unsigned-rpm", path)
    else:
        done = unattended("dnf", "install", path)
    if done.code:
        module.fail_json(msg=f"Cannot install {os.path.basename(path)}: {done.complaint}")
    module.exit_json(changed=True)


if __name__ == "__main__":
    main()
