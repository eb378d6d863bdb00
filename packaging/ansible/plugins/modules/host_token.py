"""On the receiver, gives a new secret for the token that is named after a host. Run it with no_log."""

from ansible.module_utils.basic import AnsibleModule
from ansible_collections.update_agent.fleet.plugins.module_utils.programs import run


def main() -> None:
    module = AnsibleModule({"hostname": {"required": True}})
    name = module.params["hostname"]
    rows = (line.split() for line in run("update-receiver", "token", "list").stdout.splitlines())
    scopes = [row[1] for row in rows if len(row) == 5 and row[0] == name and row[2] != "revoked"]
    if scopes not in ([], ["report"]):
        module.fail_json(
            msg=f"The receiver's token {name} has the scope {scopes[0]}, which no host should get. "
            "Revoke that token, or give this host another name."
        )
    done = run("update-receiver", "token", "rotate" if scopes else "create", "--", name)
    if done.code:
        module.fail_json(msg=f"The receiver made no token: {done.stderr.strip()}")
    # It may belong to a token that several hosts share. This fails for a machine that has never reported.
    run("update-receiver", "machine", "release", "--", name)
    module.exit_json(changed=True, secret=done.stdout.strip())


if __name__ == "__main__":
    main()
