"""Installs the packages that are missing. Unlike Ansible's apt module, it needs no python3-apt."""

from ansible.module_utils.basic import AnsibleModule
from ansible_collections.update_agent.fleet.plugins.module_utils.programs import apt_install, run


def main() -> None:
    module = AnsibleModule(
        {"names": {"type": "list", "elements": "str", "required": True}}, supports_check_mode=True
    )
    query = ("dpkg-query", "--show", "--showformat=${db:Status-Status}")
    missing = [name for name in module.params["names"] if run(*query, name).stdout != "installed"]
    if missing and not module.check_mode:
        done = apt_install(*missing)
        if done.code:
            module.fail_json(msg=f"Cannot install {', '.join(missing)}: {done.complaint}")
    module.exit_json(changed=bool(missing))


if __name__ == "__main__":
    main()
