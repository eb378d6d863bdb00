"""What `compose config` says of a service, against the container that runs.

Compose's own hash cannot tell: `config --hash` leaves out env files, and differs between releases.
"""

import os
import re
import shlex
from typing import Any

from checkers.docker.inventory.setups import Setup
from checkers.docker.reference import parse

# The engine or its client adds these by itself.
_IMPLIED = re.compile(r"PATH|HOME|HOSTNAME|TERM|container|affinity:container|(?i:\w+_proxy)")


class Comparison:
    """Raises LookupError, TypeError, ValueError or AttributeError for a model of an unknown shape."""

    def __init__(self, model: dict[str, Any], project: str, service: str, setup: Setup) -> None:
        self._model, self._project, self._setup = model, project, setup
        self._wanted: dict[str, Any] = model["services"][service]
        self._config: dict[str, Any] = setup.facts["Config"]
        self._defaults: dict[str, Any] = setup.image.get("Config") or {}

    def differences(self, everything: list[Setup], *, compose_1: bool) -> list[str]:
        wanted, config = self._wanted, self._config
        same = {
            "image": parse(wanted.get("image") or config["Image"]) == parse(config["Image"]),
            "mounts": self._same_mounts(everything, compose_1),
            "command": self._same_command(),
            "environment": self._same_environment(),
            "networks": self._same_networks(),
            "ports": self._same_ports(),
            "labels": _texts(wanted.get("labels")).items() <= (config.get("Labels") or {}).items(),
            "privileges": self._same_privileges(),
        }
        return [aspect for aspect, is_same in same.items() if not is_same]

    def moved_folders(self) -> list[tuple[str, str]]:
        """For each mount that would have another source: that one, and the present one."""
        present = self._setup.mounts
        return [
            (source, present[target][0])
            for target, (source, _) in self._mounts().items()
            if source and target in present and source != present[target][0]
        ]

    def _named(self, kind: str, key: str) -> str:
        declared = (self._model.get(kind) or {}).get(key) or {}
        return str(declared.get("name") or (key if declared.get("external") else f"{self._project}_{key}"))

    def _mounts(self) -> dict[str, tuple[str, bool]]:
        """As `Setup.mounts`. An anonymous volume has no source."""
        mounts = {}
        for entry in self._wanted.get("volumes") or []:
            if isinstance(entry, str):
                source, target, mode = [*entry.split(":"), ""][:3] if ":" in entry else ("", entry, "")
                entry = {"source": source, "target": target, "read_only": "ro" in mode.split(",")}
            if entry.get("type") != "tmpfs":
                source = entry.get("source") or ""
                source = self._named("volumes", source) if source and source[0] != "/" else source
                mounts[os.path.normpath(entry["target"])] = source, not entry.get("read_only")
        for kind, folder in ("secrets", "/run/secrets"), ("configs", "/"):
            for entry in self._wanted.get(kind) or []:
                entry = {"source": entry} if isinstance(entry, str) else entry
                if file := self._model[kind][entry["source"]].get("file"):
                    mounts[os.path.join(folder, entry.get("target") or entry["source"])] = file, False
        return mounts

    def _same_mounts(self, everything: list[Setup], compose_1: bool) -> bool:
        setup, wanted = self._setup, self._mounts()
        present = setup.mounts
        for target, (source, writable) in wanted.items():
            if target not in present or writable != present[target][1]:
                return False
            if not (_real(source) == _real(present[target][0]) if source else present[target][0][0] != "/"):
                return False
        lenders = [name.partition(":")[0] for name in setup.host_config.get("VolumesFrom") or []]
        if len(lenders) != len(self._wanted.get("volumes_from") or []):
            return False
        # Compose 1 looks for the image's own volumes in a field that BuildKit leaves empty.
        declared = (setup.image.get("ContainerConfig") or {}) if compose_1 else self._defaults
        carried = {os.path.normpath(target) for target in declared.get("Volumes") or {}}
        rest = {target: present[target][0] for target in present.keys() - wanted.keys()}
        # A lender that was itself recreated has another id, so every container's mounts count.
        lent = {(t, s) for each in everything if each is not setup for t, (s, _) in each.mounts.items()}
        return all(
            (lenders and (target, source) in lent)
            or (re.fullmatch("[0-9a-f]{64}", source) and (target in carried or not setup.image))
            for target, source in rest.items()
        )

    def _same_command(self) -> bool:
        entrypoint, command = self._wanted.get("entrypoint"), self._wanted.get("command")
        if self._setup.image:
            command = command or (None if _words(entrypoint) else self._defaults.get("Cmd")) or []
            entrypoint = self._defaults.get("Entrypoint") or [] if entrypoint is None else entrypoint
        return all(
            wanted is None or _words(wanted) == _words(self._config.get(key))
            for key, wanted in (("Entrypoint", entrypoint), ("Cmd", command))
        )

    def _same_environment(self) -> bool:
        wanted, present = _texts(self._wanted.get("environment")), _variables(self._config)
        defaults = _variables(self._defaults) if self._setup.image else present
        return wanted.items() <= present.items() and all(
            name in wanted or defaults.get(name) == value or _IMPLIED.fullmatch(name)
            for name, value in present.items()
        )

    def _same_networks(self) -> bool:
        wanted, host_config = self._wanted, self._setup.host_config
        joined = set(self._setup.facts["NetworkSettings"].get("Networks") or {})
        if host_config.get("Links") and not (wanted.get("links") or wanted.get("external_links")):
            return False
        if mode := wanted.get("network_mode"):
            return len(joined) <= 1 and _kind(mode) == _kind(host_config["NetworkMode"])
        return joined == {self._named("networks", key) for key in wanted.get("networks") or ["default"]}

    def _same_ports(self) -> bool:
        wanted = set()
        for entry in self._wanted.get("ports") or []:
            if not isinstance(entry, dict):
                address, published, target = ["", "", *str(entry).rsplit(":", 2)][-3:]
                target, _, protocol = target.partition("/")
                entry = {"host_ip": address, "published": published, "target": target, "protocol": protocol}
            port = f"{entry['target']}/{entry.get('protocol') or 'tcp'}"
            wanted.add(_binding(port, entry.get("host_ip"), entry.get("published")))
        bindings = self._setup.host_config.get("PortBindings") or {}
        return wanted == {
            _binding(port, each.get("HostIp"), each.get("HostPort"))
            for port in bindings
            for each in bindings[port] or []
        }

    def _same_privileges(self) -> bool:
        present = self._config.get("User") or ""
        default = (self._defaults.get("User") or "") if self._setup.image else present
        privileged = bool(self._wanted.get("privileged")) == bool(self._setup.host_config.get("Privileged"))
        return privileged and str(self._wanted.get("user") or default) == present


def _real(source: str) -> str:
    return os.path.realpath(source) if source.startswith("/") else source


def _texts(fields: dict[str, Any] | None) -> dict[str, str]:
    return {str(key): str(value) for key, value in (fields or {}).items() if value is not None}


def _variables(config: dict[str, Any]) -> dict[str, str]:
    return dict(line.split("=", 1) for line in config.get("Env") or [] if "=" in line)


def _words(command: str | list[Any] | None) -> list[str]:
    words = shlex.split(command) if isinstance(command, str) else [str(word) for word in command or []]
    return [] if words == [""] else words


def _kind(network_mode: str) -> str:
    kind = network_mode.partition(":")[0]
    return {"service": "container", "default": "bridge"}.get(kind, kind)


def _binding(port: str, address: str | None, published: object) -> tuple[str, str, str]:
    return port, "" if address == "0.0.0.0" else (address or "").strip("[]"), str(published or "").lstrip("0")
