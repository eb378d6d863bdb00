"""The hint, pasted under a booted systemd and compared with the real needrestart."""

import re
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from checkers.restart import Restart
from checkers.toolkit.hints import SecurityFixes
from tests.checkers.restart.daemons import replace
from tests.lab.checking import make_checker
from tests.lab.hints import comments, paste, runnable, without_sudo
from tests.lab.systems import sh, write
from tests.lab.tools import wait_for

pytestmark = pytest.mark.only_debian13
UNITS, NEEDRESTART = Path("/run/systemd/system"), Path("/etc/needrestart")
DAEMON = Path("/usr/bin/lab-daemon")
RUNS = f"ExecStart={DAEMON} 1d"


class Host:
    def __init__(self):
        self.units = []

    def start(self, units):
        """From `{name: lines under [Service]}`; `{name}.service` unless it has an ending."""
        names = [name if "." in name else f"{name}.service" for name in units]
        for name, lines in zip(names, units.values(), strict=True):
            write(UNITS, name, f"[Unit]\nDefaultDependencies=no\n[Service]\nType=exec\n{lines}\n")
        self.units += names
        sh("systemctl", "daemon-reload")
        sh("systemctl", "start", "--no-block", *names)
        wait_for(lambda: all(self.pids(name) for name in names), "the daemons")

    def pids(self, unit):
        """Of its lab daemons."""
        unit = unit if "." in unit else f"{unit}.service"
        found = set()
        for process in Path("/proc").glob("[0-9]*"):
            try:
                ours = (process / "exe").readlink().name.startswith(("lab-", "qemu-"))
                if ours and f"/{unit}\n" in (process / "cgroup").read_text():
                    found.add(int(process.name))
            except OSError:
                continue
        return found

    def check(self, ignore=None):
        """The names of the updates, and the hint."""
        checker = make_checker(Restart, "/tmp")
        result = checker.check()
        assert not result.errors
        kept = [update for update in result.updates if update.name != ignore]
        return {update.name for update in kept}, checker.hint(kept)

    def paste(self, hint):
        """Gives the units that it restarted."""
        before = {unit: self.pids(unit) for unit in self.units}
        self.pasted = paste(hint)
        return {unit.removesuffix(".service") for unit in self.units if self.pids(unit) != before[unit]}


@pytest.fixture
def host(tmp_path):
    shutil.copy("/bin/sleep", DAEMON)
    shutil.copytree(NEEDRESTART, tmp_path / "needrestart")
    host = Host()
    yield host
    for action in (["stop"], ["kill", "--signal=KILL"]):
        subprocess.run(["systemctl", *action, *host.units], capture_output=True)
    for unit in host.units:
        (UNITS / unit).unlink(missing_ok=True)
    sh("systemctl", "daemon-reload")
    sh("systemctl", "reset-failed")
    shutil.rmtree(NEEDRESTART, ignore_errors=True)
    shutil.copytree(tmp_path / "needrestart", NEEDRESTART)


def needrestart():
    """The services that it would restart, and those that it defers."""
    listed = sh("needrestart", "-r", "l", "-l", "-u", "NeedRestart::UI::stdio")
    parts = listed.partition("No containers")[0].partition("being deferred")[::2]
    return [set(re.findall(r"[^\s/]+(?=\.service)", part)) for part in parts]


def a_service_for_each_override():
    patterns = re.findall(r"^\s*qr\(\^(.*)\) => 0", (NEEDRESTART / "needrestart.conf").read_text(), re.M)
    for pattern in patterns:
        name = re.sub(r"\.[+*]|\\d\+", "77", re.sub(r"\((\w+)\|.*\)", r"\1", pattern))
        yield name.partition(r"\.service")[0] if "service" in name else f"{name}-lab"


def test_it_restarts_what_needrestart_does_and_nothing_that_it_defers(host):
    risky = set(a_service_for_each_override()) - {"user@77"}  # which needrestart takes for a session
    host.start(dict.fromkeys([*risky, "web", r"db@a\x2db"], RUNS))
    replace(DAEMON)
    restarted, deferred = needrestart()
    assert len(risky) > 40 and deferred >= risky and "web" in restarted

    shutil.rmtree(NEEDRESTART)  # a host without needrestart gets the same care
    listed, hint = host.check()
    assert listed >= {f"{name}.service" for name in deferred}
    assert host.paste(hint) == {"web", r"db@a\x2db"}
    assert host.pasted.returncode == 0, host.pasted.stderr
    assert all(f"-- {name}.service" in comments(hint) for name in risky)
    left, again = host.check()
    assert (listed - left, runnable(again)) == ({"web.service", r"db@a\x2db.service"}, "")


@pytest.mark.parametrize(
    "config",
    [
        "$nrconf{override_rc}{qr(^shop)} = 0;",
        "# it's ours\n$nrconf{'override_rc'}->{qr#^(shop|x)\\.service\\z#} = 0; # web\r\n",
        "$nrconf{override_rc} = {\n  # qr(^web) => 0,\n  qr/^sh.p/ => 0,\n  '^web' => 1,\n};",
        "push @{$nrconf{blacklist_rc}}, qr(^shop);",
        "push(@{$nrconf{blacklist}}, qr(^/usr/bin/lab-shop$));",
        "$nrconf{defno} = 1; $nrconf{override_rc}{qr(^web)} = 1;",
    ],
)
def test_the_hosts_own_needrestart_settings_hold(config, host):
    shop = Path(shutil.copy(DAEMON, "/usr/bin/lab-shop"))
    host.start({"web": RUNS, "shop": f"ExecStart={shop} 1d"})
    write(NEEDRESTART, "conf.d/own.conf", config)
    replace(DAEMON)
    replace(shop)
    assert needrestart()[0] == {"web"}
    assert host.paste(host.check()[1]) == {"web"}


@pytest.mark.parametrize(
    "config",
    [
        "$nrconf{override_rc}{qr(^$_)} = 0 for qw(web);",
        "my $name = 'web'; $nrconf{override_rc}{qr(^$name)} = 0;",
        "$nrconf{override_rc}{qr(^[[:alpha:]]eb)} = 0;",
    ],
)
def test_settings_that_take_perl_to_follow_hold_everything_back(config, host):
    host.start({"web": RUNS})
    write(NEEDRESTART, "conf.d/own.conf", config)
    replace(DAEMON)
    assert needrestart() == [set(), {"web"}]
    hint = host.check()[1]
    assert not host.paste(hint) and "conf.d/own.conf" in hint


def test_a_service_with_a_restart_procedure_of_its_own_is_left(host):
    host.start({"web": RUNS})
    write(NEEDRESTART, "restart.d/web.service", "#!/bin/sh\n").chmod(0o755)
    replace(DAEMON)
    hint = host.check()[1]
    assert not host.paste(hint) and "restart.d/web.service" in hint


def test_security_comes_first_and_a_failure_stops_nothing(host, monkeypatch, tmp_path):
    without_sudo(monkeypatch)
    log = tmp_path / "order"
    started = f"{RUNS}\nExecStartPre=sh -c 'echo %N >>{log}'"
    host.start({"a-broken": f"{RUNS}\nExecStartPre=mkdir {tmp_path}/once", "b-plain": started})
    host.start({"c-broken": f"{RUNS}\nExecStartPre=mkdir {tmp_path}/also", "d-fixed": started})
    replace(DAEMON)
    checker = make_checker(Restart, tmp_path)
    updates = checker.check().updates
    for update in updates:
        update.type = "security" if update.name.startswith(("c-", "d-")) else "regular"
    log.unlink()
    paste(hint := checker.hint(updates))
    assert log.read_text().split() == ["d-fixed", "b-plain"] and "sudo" not in hint


def test_what_a_restart_cannot_renew_is_named(host):
    removed = Path(shutil.copy(DAEMON, "/usr/bin/lab-removed"))
    units = {
        "audit": f"{RUNS}\n[Unit]\nRefuseManualStop=yes",
        "helper": f"{RUNS}\n[Unit]\nRefuseManualStart=yes",
        "job": f"Type=oneshot\n{RUNS}",
        "stopped": f"{RUNS}\nKillMode=none",
        "removed": f"ExecStart={removed} 1d",
    }
    write(UNITS, "helper.service", f"[Service]\n{units.pop('helper')}\n")
    host.start({**units, "web": f"{RUNS}\n[Unit]\nWants=helper.service"})
    host.units.append("helper.service")
    wait_for(lambda: host.pids("helper"), "the helper")
    sh("systemctl", "stop", "stopped")
    replace(DAEMON)
    removed.unlink()
    hint = host.check()[1]
    assert host.paste(hint) == {"web"} and host.pasted.returncode == 0
    for name in [*units, "helper"]:
        [pid] = host.pids(name)
        assert re.search(rf"# {name}\.service .* PID {pid}\b", hint) and f"-- {name}" not in hint


@pytest.mark.parametrize(
    "unit",
    [
        f"ExecStart=sh -c '{DAEMON} 1d & exec {DAEMON} 2d'",
        f"Type=forking\nGuessMainPID=no\nRemainAfterExit=yes\nExecStart=sh -c '{DAEMON} 1d & {DAEMON} 2d &'",
    ],
)
def test_a_child_that_survives_the_restart_is_named_and_the_restart_is_not_repeated(unit, host):
    host.start({"parent": f"{unit}\nKillMode=process"})
    wait_for(lambda: len(host.pids("parent")) == 2, "the child")
    old = host.pids("parent")
    replace(DAEMON)
    assert host.paste(host.check()[1]) == {"parent"}
    survivors = old & host.pids("parent")
    listed, hint = host.check()
    assert survivors and "parent.service" in listed and "-- parent" not in hint
    assert all(f"PID {pid}" in hint for pid in survivors)
    sh("sh", "-c", f"kill {' '.join(map(str, survivors))}")
    wait_for(lambda: "parent.service" not in host.check()[0], "the finding's end")


@pytest.mark.parametrize("tie", ["Requires", "BindsTo", "PartOf", "Requisite", "StopPropagatedFrom"])
def test_a_restart_that_would_spread_to_a_deferred_service_is_left(tie, host):
    current = Path(shutil.copy(DAEMON, "/usr/bin/lab-current"))
    host.start({"base": RUNS, "web": RUNS})
    middle = f"ExecStart={current} 1d\n[Unit]\n{tie}=base.service"
    guests = f"ExecStart={current} 1d\n[Unit]\nRequires=mid\\x2ddle.service"
    host.start({r"mid\x2ddle": middle, "libvirtd": guests})
    replace(DAEMON)
    hint = host.check()[1]
    assert host.paste(hint) == {"web"} and "spreads to libvirtd.service" in hint
    sh("systemctl", "stop", "libvirtd")
    hint = host.check()[1]
    assert "base" in host.paste(hint) and "also restarts mid" in hint


def test_a_restart_does_not_reach_an_ignored_service(host):
    host.start({"base": RUNS, "app": f"{RUNS}\n[Unit]\nRequires=base.service"})
    replace(DAEMON)
    hint = host.check(ignore="app.service")[1]
    assert not host.paste(hint) and "app.service, which is ignored" in hint


def test_the_hint_for_security_fixes_restarts_their_services_and_those_that_go_with_them(host):
    host.start({"base": RUNS, "app": f"{RUNS}\n[Unit]\nRequires=base.service", "other": RUNS})
    replace(DAEMON)
    checker = make_checker(Restart, "/tmp")
    updates = checker.check().updates
    next(update for update in updates if update.name == "base.service").type = "security"
    assert host.paste(checker.hint(SecurityFixes(updates))) == {"base", "app"}


def test_guests_logins_jobs_and_reboots_are_known_under_any_name(host):
    qemu = shutil.copy(DAEMON, "/usr/bin/qemu-system-x86_64")
    units = {
        "my-vm": f"ExecStart=sh -c '{qemu} 1d & exec {DAEMON} 1d'",
        "my-guard": f"{RUNS}\n[Unit]\nFailureAction=reboot",
        "my-engine": f"{RUNS}\nDelegate=yes",
        "my-shell": f'ExecStart=python3 -c \'import pty; pty.spawn(["{DAEMON}", "1d"])\'',
        "my-setup": f"Type=oneshot\nRemainAfterExit=yes\nExecStart=sh -c '{DAEMON} 1d &'",
    }
    host.start({**units, "web": RUNS})
    wait_for(lambda: len(host.pids("my-vm")) == 2, "the guest")
    sh("systemd-run", "--unit=my-once", "--property=Type=exec", DAEMON, "1d")
    sh("systemd-run", "--unit=session-77.scope", "--scope", "sh", "-c", f"{DAEMON} 1d >/dev/null 2>&1 &")
    host.units += ["my-once.service", "session-77.scope"]
    [login] = wait_for(lambda: host.pids("session-77.scope"), "the login")
    replace(DAEMON)
    hint = host.check()[1]
    assert host.paste(hint) == {"web"}
    assert all(f"-- {name}.service" in comments(hint) for name in [*units, "my-once"])
    assert re.search(rf"from a login.* PID {login}", hint)


def test_tunnels_mounts_and_guests_are_known_by_the_device_that_they_hold(host):
    devices = {"/dev/net/tun": "from the network", "/dev/fuse": "storage away", "/dev/kvm": "or containers"}
    for device in map(Path, devices):
        if not device.exists():  # a container lacks some, and only the name counts
            write(device.parent, device.name, "")
    units = {f"my-{Path(each).name}": f"ExecStart=sh -c 'exec {DAEMON} 1d 3<{each}'" for each in devices}
    host.start({**units, "vault": RUNS, "vaultwarden": RUNS})
    replace(DAEMON)
    hint = host.check()[1]
    assert host.paste(hint) == {"vaultwarden"}
    for name, risk in zip(units, devices.values(), strict=True):
        assert re.search(rf"{risk}:\n(#   .*\n)*#   .* -- {name}\.service", hint)


def test_a_timers_job_and_the_server_of_one_connection_are_left(host, tmp_path):
    write(UNITS, "nightly.timer", "[Timer]\nOnCalendar=2099-01-01\n")
    write(UNITS, "login.socket", f"[Socket]\nListenStream={tmp_path}/socket\nAccept=yes\n")
    write(UNITS, "login@.service", f"[Service]\n{RUNS}\n")
    host.start({"nightly": RUNS, "web": RUNS})
    sh("systemctl", "start", "nightly.timer", "login.socket")
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(f"{tmp_path}/socket")
        instance = wait_for(
            lambda: sh("systemctl", "show", "--value", "-pId", "login@*").strip(), "the server"
        )
        host.units += [instance, "nightly.timer", "login.socket"]
        wait_for(lambda: host.pids(instance), "its process")
        replace(DAEMON)
        hint = host.check()[1]
        assert host.paste(hint) == {"web"}
    assert "-- nightly.service" in comments(hint) and f"{instance} ends with" in hint


def test_a_new_libc_under_the_systems_own_services(host):
    """Last, since it leaves this process and the deferred services outdated."""
    write(UNITS, "user@.service.d/no-pam.conf", "[Service]\nEnvironment=XDG_RUNTIME_DIR=/run/user/%i\n")
    host.start({"web": RUNS})
    sh("systemctl", "start", "systemd-logind", "user@0")
    kept = ["systemctl", "show", "--property=MainPID", "dbus", "systemd-logind", "user@0"]
    before = sh(*kept)
    replace(next(Path("/usr/lib").glob("*/libc.so.6")))
    own = write(NEEDRESTART, "conf.d/own.conf", "$nrconf{override_rc}{qr(^systemd-manager)} = 0;")
    assert "daemon-reexec" in comments(host.check()[1])
    own.unlink()
    listed, hint = host.check()
    assert host.paste(hint) == {"web"} and host.pasted.returncode == 0
    left, again = host.check()
    assert listed - left >= {"web.service", "systemd-journald.service", "systemd (PID 1)"}
    assert left >= {"dbus.service", "systemd-logind.service"} and sh(*kept) == before
    assert not runnable(again) and "reboot" in again and "-- user@0.service" in again
