"""Writes the agent's config and CA, and runs `update-agent setup`, which sends a report."""

import base64
import json
import os
import re
import tempfile
from pathlib import Path
from typing import Any

from ansible.module_utils.basic import AnsibleModule
from ansible_collections.update_agent.fleet.plugins.module_utils.programs import run

_FOLDER = Path("/etc/update-agent")
_CONFIG, _CA = _FOLDER / "config.toml", _FOLDER / "receiver-ca.pem"
_HEADER = "# Written by update_agent.fleet.install, which replaces it. Change update_agent_config instead."
_NEEDS_TOKEN = ("No token was given.", "The token was refused.")
_UNCHANGED = "Nothing needed changing."


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_assignments(value)) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)


def _assignments(table: "dict[str, Any]") -> "list[str]":
    return [f"{_key(name)} = {_toml(value)}" for name, value in sorted(table.items()) if value is not None]


def _config_text(asked: "dict[str, Any]") -> str:
    config = {**asked["config"], "hostname": asked["hostname"]}
    config["server"] = {**config.get("server", {}), "url": asked["url"]}
    if asked["ca_base64"]:
        config["server"]["ca_file"] = str(_CA)
    if asked["tags"] is not None:
        config["tags"] = list(dict.fromkeys(asked["tags"]))
    tables = sorted(name for name, value in config.items() if isinstance(value, dict))
    lines = [_HEADER, *_assignments({name: config[name] for name in config if name not in tables})]
    for name in tables:
        lines += ["", f"[{_key(name)}]", *_assignments(config[name])]
    return "\n".join(lines) + "\n"


def _put(module: Any, path: Path, content: bytes) -> bool:
    """Whether that is a change."""
    if path.exists() and path.read_bytes() == content:
        return False
    if module.check_mode:
        return True
    _FOLDER.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=str(_FOLDER)) as scratch:
        draft = Path(scratch, path.name)
        draft.write_bytes(content)
        if path == _CONFIG:
            _vet(module, draft)
        draft.replace(path)
    return True


def _vet(module: Any, draft: Path) -> None:
    draft.with_name("checkers.d").symlink_to(_FOLDER / "checkers.d")  # whose sections it may have
    done = run("update-agent", "checkers", "--config", str(draft))
    if done.code:
        module.fail_json(msg=done.stderr.strip().replace(str(draft), "update_agent_config"))
    if _CONFIG.exists() and not _CONFIG.read_bytes().startswith(_HEADER.encode()):
        module.backup_local(str(_CONFIG))


def _flags(asked: "dict[str, Any]") -> "list[str]":
    flags = [f"--url={asked['url']}", f"--hostname={asked['hostname']}"]
    if asked["tags"] is not None:
        flags += [f"--tag={tag}" for tag in asked["tags"] or [""]]
    if asked["ca_base64"]:
        flags.append(f"--ca-file={_CA}")
    elif _CONFIG.exists() and str(_CA).encode() in _CONFIG.read_bytes():
        flags.append("--ca-file=")
    return flags


def main() -> None:
    module = AnsibleModule(
        {
            "url": {"required": True},
            "hostname": {"required": True},
            "tags": {"type": "raw"},
            "config": {"type": "raw"},
            "ca_base64": {},
            "token": {"no_log": True},
        },
        supports_check_mode=True,
    )
    os.umask(0o022)
    asked, changed = module.params, False
    # Before 2.19, Ansible may turn a variable that is null into an empty string.
    asked.update({name: None for name in ("tags", "config") if asked[name] == ""})
    if asked["ca_base64"]:
        changed |= _put(module, _CA, base64.b64decode(asked["ca_base64"]))
    if asked["config"] is not None:
        changed |= _put(module, _CONFIG, _config_text(asked).encode())
    dry_run = ["--dry-run"] if module.check_mode else []
    done = run("update-agent", "setup", *_flags(asked), *dry_run, stdin=asked["token"] or "")
    needs_token = not asked["token"] and any(sentence in done.stderr for sentence in _NEEDS_TOKEN)
    if needs_token and re.search(
        r"(?m)^\w*Credential\w*=token\b", run("systemctl", "cat", "update-agent").stdout
    ):
        module.fail_json(
            msg="This host's agent takes its token from a systemd credential, which a new token would make "
            "useless. Take that line out with `systemctl edit update-agent`, or leave the host out."
        )
    if done.code and not (needs_token or module.check_mode):
        module.fail_json(changed=changed or "Done: " in done.stdout, msg=done.complaint)
    module.exit_json(
        changed=changed or not (needs_token or _UNCHANGED in done.stdout),
        needs_token=needs_token,
        reported=not done.code,
        notes=re.findall(r"(?m)^Warning: (.*)", done.stderr),
    )


if __name__ == "__main__":
    main()
