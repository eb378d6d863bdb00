"""What we say of dnf-automatic, against what the real one then does under a booted systemd.

Debian ships its code without the command and the units, so these are written here.
"""

import shutil
from datetime import date, datetime, timedelta

import pytest

from checkers import AutomaticUpdates
from checkers.dnf import Dnf, automatic
from checkers.toolkit.timers import Timer
from tests.lab import dnf5, rpms
from tests.lab.automatic import Machine
from tests.lab.checking import make_checker
from tests.lab.systems import write

pytestmark = pytest.mark.timeout(1500)  # a new machine first builds the container's root

COMMAND = (
    "#!/usr/bin/python3\nimport sys\nfrom dnf.automatic.main import main\nsys.exit(main(sys.argv[1:]))\n"
)
FLAGS = {"": "", "-install": "--installupdates", "-download": "--downloadupdates --no-installupdates"}
NEXT = date.today() + timedelta(days=3)  # noqa: DTZ011 - when the timers are due
APPLY = "apply_updates = yes\n"


@pytest.fixture(scope="module")
def world(system_test, tmp_path_factory):
    return rpms.world(tmp_path_factory.mktemp("rpms"))


@pytest.fixture(scope="module")
def booted(world):
    with Machine(world.updates.parent) as machine:
        machine.write("/usr/bin/dnf-automatic", COMMAND, "755")
        machine.write("/etc/rpm/macros", "%_dbpath /var/lib/rpm\n")
        machine.sh("rm /etc/os-release; printf 'ID=rocky\\nVERSION_ID=9\\n' >/etc/os-release")
        for suffix, flags in FLAGS.items():
            unit = f"/etc/systemd/system/dnf-automatic{suffix}"
            start = f"ExecStart=/usr/bin/dnf-automatic /etc/dnf/automatic.conf --timer {flags}"
            machine.write(f"{unit}.service", f"[Service]\nType=oneshot\n{start}\n")
            machine.write(f"{unit}.timer", f"[Timer]\nOnCalendar={NEXT} 06:00\n")
        yield machine


@pytest.fixture
def set_up(booted, world, tmp_path):
    root = world.root.copy(world.updates.parent / tmp_path.name / "root")

    def set_up(commands, timer="dnf-automatic", main="skip_if_unavailable=True"):
        root.write("etc/dnf/dnf.conf", f"[main]\n{main}\n")
        quick = "random_sleep = 0\nnetwork_online_timeout = 0"
        root.write(
            "etc/dnf/automatic.conf", f"[emitters]\nemit_via = stdio\n[commands]\n{quick}\n{commands}\n"
        )
        [database] = root.path.rglob("rpmdb.sqlite")
        booted.sh(
            f"""systemctl daemon-reload; systemctl stop 'dnf-automatic*.timer'; systemctl reset-failed
            journalctl --rotate; journalctl --quiet --vacuum-files=1 --vacuum-time=1us
            rm -rf /var/lib/rpm /var/lib/dnf /var/cache/dnf /etc/yum.repos.d
            cp -r {database.parent} /var/lib/rpm; cp -r {root.path}/etc/{{dnf,yum.repos.d}} /etc
            systemctl start {timer}.timer"""
        )

    set_up.root = root
    return set_up


def night(machine, service="dnf-automatic"):
    """The names of what the real one installs, as the checker spells them."""
    query = "rpm --query --all --queryformat '%{NAME}.%{ARCH} %{EVR}\\n'"
    before = set(machine.sh(query).splitlines())
    machine.run(f"systemctl start {service}.service")
    new = (line.split()[0] for line in set(machine.sh(query).splitlines()) - before)
    return {name.removesuffix(".noarch").removesuffix(".x86_64") for name in new}


def promised(entry):
    assert None not in entry["automatic"].values()
    return {name for name, automatic in entry["automatic"].items() if automatic}


@pytest.mark.parametrize(
    ("commands", "timer", "main", "count"),
    [
        (APPLY, "dnf-automatic", "excludepkgs=epoch", 8),
        (APPLY + "upgrade_type = security", "dnf-automatic", "", 4),
        ("apply_updates = no\n[base]\nexclude = web* glibc", "dnf-automatic-install", "", 6),
    ],
    ids=["everything", "security", "the install timer, with [base]"],
)
def test_it_installs_what_we_say(set_up, booted, commands, timer, main, count):
    set_up(commands, timer, main)
    entry = booted.check("dnf")
    state = entry["automatic_updates"]
    assert state["enabled"] and "failure" not in state
    next_run = datetime.fromisoformat(state["next_run_at"].replace("Z", "+00:00"))
    assert f"{next_run.astimezone():%F %R}" == f"{NEXT} 06:00"
    assert promised(entry) == night(booted, timer) and len(promised(entry)) == count


@pytest.mark.parametrize(("commands", "timer"), [("", "dnf-automatic"), (APPLY, "dnf-automatic-download")])
def test_only_downloading_is_off(set_up, booted, commands, timer):
    set_up(commands, timer)
    entry = booted.check("dnf")
    assert entry["automatic_updates"] == {"enabled": False}
    assert not any(entry["automatic"].values()) and not night(booted, timer)


@pytest.mark.parametrize("cause", ["nothing-provides-this", "the repository dead", "have none"])
def test_a_silent_stop_is_named_before_it_happens(set_up, booted, world, cause):
    commands = APPLY
    if cause == "nothing-provides-this":
        set_up.root.offer([world.files["current-2-1.noarch"]])
    elif cause == "the repository dead":
        shutil.rmtree(set_up.root.offer([], name="dead"))
    else:
        set_up.root.remove_repository("updates")
        set_up.root.offer([world.files[name] for name in rpms.OFFERED], name="mirror")
        commands += "upgrade_type = security"
    set_up(commands, main="best=True\nskip_if_unavailable=False")  # as on RHEL
    entry = booted.check("dnf")
    assert cause in entry["automatic_updates"]["failure"]
    assert promised(entry) == night(booted) == set()
    assert bool(entry.get("error")) == (cause == "the repository dead")


def test_a_run_that_failed_is_named_with_the_last_success_even_when_systemd_has_forgotten(
    set_up, booted, world
):
    set_up(APPLY)
    assert night(booted)
    success = booted.check("dnf")["automatic_updates"]
    assert "last_success_at" in success and "failure" not in success
    (set_up.root.offer([world.files["current-7-1.noarch"]]) / "current-7-1.noarch.rpm").unlink()
    booted.sh(f"cp -r {set_up.root.path}/etc/yum.repos.d /etc; sleep 1")
    assert not night(booted)
    for forget in "", "systemctl stop dnf-automatic.timer; systemctl reset-failed; systemctl daemon-reload":
        booted.sh(f"{forget}\nsystemctl start dnf-automatic.timer")  # as a boot does
        entry = booted.check("dnf")
        state = entry["automatic_updates"]
        assert "current-7-1" in state["failure"] and not entry.get("error")
        assert "last_success_at" in state and entry["automatic"] == {"current": None}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [("upgrade_type = security", {"glibc", "glibc.i686"}), ("[base]\nexclude = glibc", None)],
)
def test_dnf5_goes_by_its_settings(settings, expected, system_test, tmp_path, monkeypatch):
    """A stand-in throughout: dnf 5's answers are recorded, and its timer is made up."""
    root = dnf5.recorded_root(tmp_path)
    config = write(tmp_path, "automatic.conf", f"[commands]\n{APPLY}{settings}\n")
    (root.path / "run/systemd/system").mkdir(parents=True)
    timer = Timer("dnf5-automatic", True, arguments=["automatic", str(config), "--timer"])
    dnf5.replay(monkeypatch, tmp_path)
    monkeypatch.setattr(automatic, "HOST", root.path)
    monkeypatch.setattr(automatic, "read_timers", lambda *_: [timer])
    monkeypatch.setattr(automatic, "_journal", lambda *_: "")
    result = make_checker(Dnf, tmp_path / "cache", root=root.path).check()
    assert result.automatic_updates == AutomaticUpdates(enabled=True)
    assert {update.name for update in result.updates if update.automatic} == (expected or set())
    assert all(update.automatic is None for update in result.updates) == (expected is None)
