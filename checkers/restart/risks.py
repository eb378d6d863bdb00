"""Why a unit should be restarted only at a time of the admin's choosing."""

import os
import re
from functools import cached_property
from pathlib import Path

from checkers.restart import processes
from checkers.restart.needrestart import Needrestart
from checkers.restart.units import ACTIONS, Unit
from checkers.toolkit.procfs import open_files

_GUESTS, _SESSIONS, _JOB = "could stop guests or containers", "could end logins", "would run a job again"
_NETWORK, _STORAGE = "could cut this host off from the network", "could take storage away"
# How the units' names start. This holds all that needrestart defers, for hosts that do not have it.
_BY_NAME = {
    _NETWORK: (
        "network NetworkManager systemd-networkd ModemManager wpa_supplicant iwd connman wicked ifup "
        "dhclient dhcpcd ppp bluetooth qrtr-ns rmtfs bird quagga frr openvswitch ovs keepalived firewalld "
        "ufw nftables iptables openvpn tinc (open|free|libre|strong)swan ipsec xl2tpd wg-quick tailscaled "
        "zerotier netbird nebula cloudflared autossh teleport"
    ),
    _GUESTS: (
        r"(snap\.)?(docker|lx[cd]|microk8s) containerd crio podman kubelet k3s k0s rke2 incus systemd-nspawn "
        r"libvirt virt[a-z]+d xen vbox pve-(guests|container|ha-) watchdog-mux corosync pacemaker"
    ),
    _SESSIONS: (
        "dbus systemd-logind elogind user@ (serial-|console-|container-)?getty emergency rescue usbguard "
        "display-manager gdm greetd kdm nodm sddm wdm xdm lightdm slim lxdm xrdp"
    ),
    _STORAGE: "zfs-fuse iscsid multipathd ceph- drbd gluster mdmon",
    "would leave it sealed": r"(vault|openbao)\.",
    "could break off a job": "apt-daily unattended-upgrades packagekit cron- rc-local bacula- mythtv-backend",
}
_BY_DEVICE = {"/dev/kvm": _GUESTS, "/dev/net/tun": _NETWORK, "/dev/fuse": _STORAGE}
_GUEST_PROGRAM = re.compile(r"qemu-(system|kvm)|kvm$|firecracker|cloud-hyperv|VBox(Headless|SVC)|conmon|lxc-")


class Risks:
    def __init__(self, root: Path) -> None:
        self._needrestart = Needrestart(root)
        self._proc = root / "proc"

    @cached_property
    def _members(self) -> dict[str, list[processes.Process]]:
        return processes.by_unit(self._proc)

    def of(self, unit: Unit) -> str | None:
        """Words that follow "a restart"."""
        risk = _by_name(unit) or _by_kind(unit) or self._by_members(unit)
        if risk or not unit.name.endswith(".service"):
            return risk
        if procedure := self._needrestart.procedure(unit.name):
            return f"has a procedure of its own in {procedure}"
        return self._by_config(unit.name, unit.program)

    def of_manager(self) -> str | None:
        return self._by_config("systemd-manager", "")

    def _by_members(self, unit: Unit) -> str | None:
        ended = [process for process in self._members.get(unit.name, []) if not unit.spares(process)]
        if any(_GUEST_PROGRAM.match(process.command) for process in ended):
            return _GUESTS
        held = {file for process in ended for file in open_files(self._proc / str(process.pid))}
        if risks := [risk for device, risk in _BY_DEVICE.items() if device in held]:
            return risks[0]
        return _SESSIONS if any(process.has_terminal for process in ended) else None

    def _by_config(self, name: str, program: str) -> str | None:
        if self._needrestart.defers(name, program):
            return "is held back by the settings in /etc/needrestart"
        if unclear := self._needrestart.unclear:
            return f"may be held back by {unclear}, which only needrestart can follow"
        return None


def is_refused(unit: Unit) -> bool:
    return "yes" in (unit.get("RefuseManualStop"), unit.get("RefuseManualStart"))


def is_gone(unit: Unit) -> bool:
    """Once stopped, it would not start again."""
    removed = os.path.isabs(unit.program) and not os.path.exists(unit.program)
    return removed or unit.get("LoadState") != "loaded"


def is_passing(unit: Unit) -> bool:
    """A job that is under way, or the server of one connection."""
    triggers = {name.rpartition(".")[2] for name in unit.listed("TriggeredBy")}
    job = unit.get("Type") == "oneshot" and unit.get("ActiveState") == "activating"
    return job or ("socket" in triggers and "@" in unit.name)


def _by_name(unit: Unit) -> str | None:
    for risk, starts in _BY_NAME.items():
        if any(re.match("|".join(starts.split()), name) for name in (unit.name, *unit.listed("Names"))):
            return risk
    return None


def _by_kind(unit: Unit) -> str | None:
    if not unit.name.endswith((".service", ".socket", ".target", ".timer", ".path")):
        return "would take down a mount or a scope"
    if is_refused(unit) and unit.name.endswith(".service"):
        return "is refused by its unit"
    if is_gone(unit):
        return "would stop it for good"
    if {unit.get(action) for action in ACTIONS} - {"", "none"}:
        return "could reboot or stop this host"
    # Managers of containers get cgroups of their own. So does udev, but only to count its workers.
    if unit.get("Delegate") == "yes" and unit.get("DelegateControllers") != "pids":
        return _GUESTS
    scheduled = any(name.endswith(".timer") for name in unit.listed("TriggeredBy"))
    if scheduled or is_passing(unit) or unit.get("Type") == "oneshot" or unit.get("Transient") == "yes":
        return _JOB
    return None
