"""A playbook's variables for one host: checked, and with their defaults. The result holds no secret."""

import base64
import json
import re
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ansible.module_utils.parsing.convert_bool import boolean
from ansible.plugins.action import ActionBase

_PREFIX = "update_agent_"
_OF_THE_RECEIVER = ("url", "tls", "tls_cert", "tls_key", "ca", "dist", "feeds", "receiver_env")
_KNOWN = (*_OF_THE_RECEIVER, "tags", "config", "packages", "batches", "restart", "reboot", "allow_incomplete")
_TLS = ("internal", "acme", "files", "proxy")
_PACKAGE = re.compile(r"update-agent(?:_(.+)_(\w+)\.(deb)|-(.+)-\d+\.(\w+)\.(rpm))")


class Mistake(Exception):
    """In the inventory or a variable."""


class ActionModule(ActionBase):
    _requires_connection = False

    def run(self, tmp: None = None, task_vars: Any = None) -> dict[str, Any]:
        given = Variables(task_vars, self._templar)
        try:
            given.refuse_typos()
            return _for_patch(given) if self._task.args["playbook"] == "patch" else _for_install(given)
        except Mistake as mistake:
            return {"failed": True, "msg": str(mistake)}


class Variables:
    """By their names without the prefix."""

    def __init__(self, task_vars: Any, templar: Any) -> None:
        self._own, self._templar = task_vars, templar
        self.host: str = task_vars["inventory_hostname"]
        self.receivers: list[str] = list(task_vars["groups"].get("update_receiver", ()))
        self.of_receiver = task_vars["hostvars"][self.receivers[0]] if self.receivers else {}

    def refuse_typos(self) -> None:
        """A misspelt update_agent_packages would otherwise install every security fix."""
        names = {name[len(_PREFIX) :] for name in self._own if name.startswith(_PREFIX)}
        for name in sorted(names - {*_KNOWN}):
            for near in get_close_matches(name, _KNOWN, n=1, cutoff=0.8):
                raise Mistake(f"There is no variable {_PREFIX}{name}. Did you mean {_PREFIX}{near}?")

    def has(self, name: str) -> bool:
        return _PREFIX + name in self._own

    def get(self, name: str, default: Any = None) -> Any:
        if self.has(name):
            return self._templar.template(self._own[_PREFIX + name])
        return self.of_receiver.get(_PREFIX + name, default) if name in _OF_THE_RECEIVER else default

    def flag(self, name: str, default: bool) -> bool:
        try:
            return bool(boolean(self.get(name, default)))
        except TypeError:
            raise Mistake(f"{_PREFIX}{name} must be true or false.") from None

    def words(self, name: str, default: str = "") -> list[str]:
        value = self.get(name, default)
        items = value.split(",") if isinstance(value, str) else value
        items = items if isinstance(items, (list, tuple)) else [items]
        if not all(isinstance(item, (str, int)) for item in items):
            raise Mistake(f"{_PREFIX}{name} must be a list of words, or words with commas between them.")
        return [word for item in items if (word := str(item).strip())]

    def table(self, name: str) -> Mapping[str, Any] | None:
        value = self.get(name)
        if value is not None and not isinstance(value, Mapping):
            raise Mistake(f"{_PREFIX}{name} must be a mapping of names to values.")
        return value

    def file(self, name: str) -> Path:
        path = Path(str(self.get(name, ""))).expanduser().absolute()
        if not path.is_file():
            raise Mistake(f"{_PREFIX}{name} must be the path of a PEM file on the machine that runs Ansible.")
        return path


def _for_patch(given: Variables) -> dict[str, Any]:
    packages, batches = given.words("packages"), given.words("batches", "1,25%")
    if given.has("packages") and not packages:
        raise Mistake(
            f"{_PREFIX}packages is empty. Name a package, or leave it unset for all security fixes."
        )
    for name in packages:
        if not re.fullmatch(r"[\w@][\w+.:@/~-]*", name, re.ASCII):
            raise Mistake(f"{_PREFIX}packages takes names such as nghttp2,openssl. This is none: {name!a}")
    if not batches or not all(re.fullmatch(r"[1-9][0-9]*%?", size) for size in batches):
        raise Mistake(f"{_PREFIX}batches must be sizes such as 5, or 1,25%.")
    return {
        "packages": packages,
        "batches": batches,
        "restart": given.flag("restart", True),
        "reboot": given.flag("reboot", False),
        "allow_incomplete": given.flag("allow_incomplete", False),
    }


def _for_install(given: Variables) -> dict[str, Any]:
    if len(given.receivers) != 1:
        raise Mistake(
            f"The inventory's group update_receiver must hold one host, and has {len(given.receivers)}. "
            "Put the machine that takes the reports into it."
        )
    if not re.fullmatch(r"\w[\w.-]{0,99}", given.host, re.ASCII):
        raise Mistake(
            "A host's name in the inventory becomes its name in reports, so it must be up to 100 letters, "
            "digits, dots and hyphens. Give it such a name, and put its address into ansible_host."
        )
    config = given.table("config")
    if config and ("hostname" in config or not isinstance(config.get("server", {}), Mapping)):
        raise Mistake(f"{_PREFIX}config takes no hostname, and its server must be a mapping.")
    tls = given.get("tls", "internal")
    if tls not in _TLS:
        raise Mistake(f"{_PREFIX}tls must be one of {', '.join(_TLS)}.")
    dist = Path(str(given.get("dist", "dist"))).expanduser().absolute()
    settings = {
        "receiver": given.receivers[0],
        "url": _url(given, tls),
        "tls": tls,
        "ca_base64": base64.b64encode(given.file("ca").read_bytes()).decode() if given.get("ca") else "",
        "tags": given.words("tags") if given.has("tags") else None,
        # Before 2.19, Ansible would pass on a mapping that holds a date as text.
        "config": json.loads(json.dumps(config, default=str)),
        "packages": _packages(dist),
    }
    return settings | (_for_receiver(given, dist, tls) if given.host in given.receivers else {})


def _url(given: Variables, tls: str) -> str:
    address = str(given.of_receiver.get("ansible_host", given.receivers[0]))
    url = str(given.get("url", f"https://[{address}]" if ":" in address else f"https://{address}")).rstrip(
        "/"
    )
    host = r"([\w.-]+|\[[0-9a-fA-F:]+\])(:\d+)?"
    if not re.fullmatch(
        rf"https?://{host}(/[\w./-]+)?" if tls == "proxy" else f"https://{host}", url, re.ASCII
    ):
        raise Mistake(f"{_PREFIX}url must be an address such as https://updates.example.com.")
    if not given.get("url") and urlsplit(url).hostname in ("localhost", "127.0.0.1", "::1"):
        raise Mistake(f"Set {_PREFIX}url to the address at which the other hosts reach the receiver.")
    return url


def _packages(dist: Path) -> dict[str, dict[str, str]]:
    """By kind, as in `deb amd64`."""
    packages: dict[str, dict[str, str]] = {}
    for path in sorted(dist.glob("update-agent*"), key=_version_order):
        if named := _PACKAGE.fullmatch(path.name):
            version, architecture, form = filter(None, named.groups())
            packages[f"{form} {architecture}"] = {"path": str(path), "version": version}
    if not packages:
        raise _lacking(dist, "no package of the agent", "packages")
    return packages


def _for_receiver(given: Variables, dist: Path, tls: str) -> dict[str, Any]:
    wheel = max(dist.glob("update_agent-*.whl"), key=_version_order, default=None)
    if not wheel or not (dist / "constraints.txt").is_file():
        raise _lacking(dist, "no wheel of the receiver with its constraints.txt", "wheel")
    env = given.table("receiver_env") or {}
    for name, value in env.items():
        if not re.fullmatch(r"[A-Za-z_]\w*", str(name), re.ASCII):
            raise Mistake(f"{_PREFIX}receiver_env takes names such as UPDATE_RECEIVER_NOTIFY.")
        if value is None or isinstance(value, (list, Mapping)) or not str(value).isprintable():
            raise Mistake(f"{name} in {_PREFIX}receiver_env must be one line of text.")
    files = {name: str(given.file(f"tls_{name}")) for name in ("cert", "key") if tls == "files"}
    return files | {
        "wheel": str(wheel),
        "constraints": str(dist / "constraints.txt"),
        "extra": "postgres" if str(env.get("UPDATE_RECEIVER_DB")).startswith("postgres") else "receiver",
        "feeds": given.flag("feeds", True),
        "port": str(env.get("UPDATE_RECEIVER_PORT", 8080)),
    }


def _version_order(path: Path) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", path.name)]


def _lacking(dist: Path, what: str, target: str) -> Mistake:
    return Mistake(
        f"{dist} has {what}. Run `make {target}` in update-agent's clone, and run this playbook from there, "
        f"or set {_PREFIX}dist to the clone's folder dist."
    )
