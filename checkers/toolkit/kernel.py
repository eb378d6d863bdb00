"""Kernels: whether the one that runs is this system's, and what their names say."""

import os
import re
from pathlib import Path

from checkers.toolkit.rpm.version import Key, version_key

_CONTAINER_MARKS = ("run/systemd/container", "run/.containerenv", ".dockerenv")
_SOURCE = re.compile(r"(linux|((proxmox|pve)-)?kernel)[\d.]*(?!-base|-firmware|-helper)(-.+)?")
_VERSION = re.compile(r"(\d+:)?([3-9]|\d\d)\.\d+[.~-]")
_RPM_STYLE = re.compile(r"\.((?:x86_64|aarch64|ppc64le|s390x|i686|riscv64|armv7hl)(?:_v\d)?(?:\+\w+)*)$")
_BUILD_PART = re.compile(r"(?:\d+(?:\.[\w.+~]+)?|(?:rc|rpi|arch|artix|zen|hardened|rt|lqx)[\d.]+)(?:-|$)")


def in_container(root: Path) -> bool:
    if any(os.path.exists(root / mark) for mark in _CONTAINER_MARKS):
        return True
    openvz = os.path.exists(root / "proc/vz") and not os.path.exists(root / "proc/bc")
    try:
        environment = (root / "proc/1/environ").read_bytes().split(b"\0")
    except OSError:
        environment = []
    declared = any(entry.startswith((b"container=", b"KUBERNETES_SERVICE_HOST=")) for entry in environment)
    return openvz or declared or "microsoft" in os.uname().release.lower()


def is_kernel_source(name: str, version: str) -> bool:
    """Of a source package. The version tells a kernel from the likes of linux-atm and kernel-srpm-macros."""
    return bool(_SOURCE.fullmatch(name) and _VERSION.match(version))


def flavour(release: str) -> str:
    """What is left of a release name without its numbers: `cloud-amd64`, `rpi-v8`, `x86_64+debug`."""
    if rpm_style := _RPM_STYLE.search(release):
        return " ".join([rpm_style[1], *re.findall(r"uek|elrepo|\.rt(?=\d)", release)])
    rest = release.partition("-")[2]
    while not re.fullmatch(r"[456]86(-pae)?", rest) and (part := _BUILD_PART.match(rest)):
        rest = rest[part.end() :]
    return rest


def order(release: str) -> tuple[Key, Key]:
    """A sort key within one flavour."""
    version, _, build = _numbers(release).replace("-rc", "~rc").replace("+bpo", "~bpo").partition("-")
    return version_key(version), version_key(build)


def running_version() -> str:
    """The running kernel's version as its package's changelog has it."""
    running = os.uname()
    if debian := re.search(r"\bDebian (?:\d+:)?(\d\S*)", running.version):
        return debian[1]
    ubuntu = re.match(r"#(\S+)-Ubuntu", running.version)
    return _numbers(running.release) + (f".{ubuntu[1]}" if ubuntu else "")


def _numbers(release: str) -> str:
    return _RPM_STYLE.sub("", release.removesuffix(f"-{flavour(release)}"))
