"""What we say of unattended-upgrades, against what the real one then does under a booted systemd."""

import os
import random
from datetime import date, datetime, timedelta

import pytest

from tests.lab.apt import DEBIAN, SECURITY, package
from tests.lab.automatic import ON, Debian, with_unattended_upgrades
from tests.lab.systems import sh, write
from tests.lab.tools import need

pytestmark = pytest.mark.timeout(1500)  # a new machine first builds the container's root

UPDATES = DEBIAN | {"Suite": "stable-updates", "Codename": "bookworm-updates"}
VENDOR = {"Origin": "Acme, Inc.", "Label": "Acme", "Suite": "stable", "Codename": "acme"}
BACKPORTS = {"Origin": "Debian Backports", "Codename": "bookworm-backports", "NotAutomatic": "yes"}
NEXT = date.today() + timedelta(days=3)  # noqa: DTZ011 - when the timers are due
BASE = package("libc6", "1")
SEEDS = int(os.environ.get("AUTOMATIC_SEEDS", "4"))


@pytest.fixture(scope="module")
def shared(system_test, tmp_path_factory):
    return tmp_path_factory.mktemp("automatic")


@pytest.fixture(scope="module")
def machine(shared):
    with with_unattended_upgrades(shared) as machine:
        for job in "apt-daily", "apt-daily-upgrade":
            machine.schedule(job, NEXT)
        yield machine


@pytest.fixture
def debian(machine, shared, tmp_path):
    return Debian(shared / tmp_path.name, machine)


@pytest.fixture
def simple(debian):
    """A security fix, a point release's update and a vendor's, under Debian's own settings."""
    debian.install(BASE, package("fix", "1", Setting="a"), package("point", "1"), package("tool", "1"))
    debian.publish("main", DEBIAN, BASE, package("point", "2"))
    debian.publish("security", SECURITY, package("fix", "2", Setting="b"))
    debian.publish("vendor", VENDOR, package("tool", "2"))
    return debian


def promised(entry):
    assert None not in entry["automatic"].values()
    return {name for name, automatic in entry["automatic"].items() if automatic}


def when(entry, field):
    return datetime.fromisoformat(entry["automatic_updates"][field].replace("Z", "+00:00"))


def generate(debian, chance):
    names = [
        f"{start}{end}" for start in ("lib", "app", "db") for end in ("a", "b", "c", "a-dev", "b++", "z")
    ]
    offers = {"main": [BASE], "security": [BASE], "updates": [], "vendor": [], "backports": []}
    installed = [BASE]
    for name in names:
        setting = {"Setting": "old"} if chance.random() < 0.3 else {}
        held = {"Status": "hold ok installed"} if chance.random() < 0.08 else {}
        installed.append(package(name, "1", **setting, **held))
        for version, archive in enumerate(offers, 2):
            if chance.random() < (0.55 if archive == "security" else 0.25):
                fields = {"Setting": chance.choice(["old", "new"])} if setting else {}
                other, new = chance.choice([n for n in names if n != name]), f"new-{name}-{version}"
                relations = [{"Depends": f"{other} (>= {version})"}, {"Depends": new}, {"Recommends": new}]
                relations += [{"Breaks": f"{other} (<< 2)"}, {"Phased_Update_Percentage": 0}]
                relation = chance.choice([*relations, *[{}] * 6])
                offers[archive].append(package(name, str(version), **fields, **relation))
                offers[chance.choice([archive, archive, "vendor"])].append(package(new, "1"))
    debian.install(*installed)
    for name, release in zip(offers, (DEBIAN, SECURITY, UPDATES, VENDOR, BACKPORTS), strict=True):
        debian.publish(name, release, *offers[name])
    for file in debian.root.glob("etc/*.conf"):
        if chance.random() < 0.5:
            file.write_text("the admin's")
    settings = [
        'Origins-Pattern { "o=Acme\\, Inc.,l=Ac*"; }',
        'Origins-Pattern { "origin=${distro_id},codename=${distro_codename}-updates"; }',
        'Origins-Pattern { "n=*-backports"; "site=nowhere.example"; }',
        'Allowed-Origins { "${distro_id}:stable-updates"; }',
        'Package-Blacklist { "liba"; }',
        'Package-Blacklist { "app[ab]$"; ".*-dev"; "b"; }',
        'Package-Whitelist { "lib"; "new-"; }',
        'Package-Whitelist { "db"; "app"; }; Unattended-Upgrade::Package-Whitelist-Strict "true"',
        'MinimalSteps "false"',
    ]
    if chance.random() < 0.4:
        debian.configure("#clear Unattended-Upgrade::Origins-Pattern;")
        debian.configure('Unattended-Upgrade::Allowed-Origins { "Debian stable-security"; };')
    for setting in chance.sample(settings, chance.randrange(4)):
        debian.configure(f"Unattended-Upgrade::{setting};")
    if chance.random() < 0.25:
        debian.configure('DPkg::Options { "--force-confold"; };')
    for _ in range(chance.randrange(3)):
        pin = chance.choice(["version 1", "release l=Debian-Security", "release l=Acme"])
        debian.pin(chance.choice(names), pin, chance.choice([-1, 900]))
    (debian.root / "etc/apt/apt.conf.d/50test").touch()
    (debian.root / "etc/apt/apt.conf.d/50test").rename(debian.root / "etc/apt/apt.conf.d/90test")


@pytest.mark.parametrize("seed", range(SEEDS))
def test_it_installs_what_we_say_on_a_generated_host(debian, seed):
    generate(debian, random.Random(seed))
    debian.deploy()
    entry = debian.check()
    upgraded = debian.night()
    unfixed = {update["name"] for update in debian.check()["updates"] if update["type"] == "security"}
    log = debian.machine.sh("cat /var/log/unattended-upgrades/unattended-upgrades.log")
    assert promised(entry) == (upgraded.keys() & entry["automatic"].keys()) - unfixed, log
    assert not entry.get("error")


def test_a_healthy_host_in_the_units_sandbox_with_nothing_written_or_locked(simple, machine):
    simple.deploy()
    sandbox = "systemd-run --quiet --wait --pipe -p ProtectSystem=strict -p ReadOnlyPaths=/run"
    sandbox += " -p ReadWritePaths=/tmp"  # not a private one, as the lab's repositories are there
    sandbox += " -p CacheDirectory=update-agent -p StateDirectory=update-agent -p PrivateDevices=yes"
    entry = machine.check("apt", before=sandbox)
    assert entry["automatic"] == {"fix": True, "point": True, "tool": False}
    assert entry["automatic_updates"].keys() == {"enabled", "next_run_at"}
    assert f"{when(entry, 'next_run_at').astimezone():%F %R}" == f"{NEXT} 06:00"
    files = "find /etc /var/lib/{apt,dpkg,unatt*} /var/log/unatt* /var/cache/apt -printf '%p %C@ '"
    before = machine.sh(files)
    assert simple.check()["automatic"] == entry["automatic"]
    assert machine.sh(files) == before

    for job in "apt-daily", "apt-daily-upgrade":
        machine.let_the_timer_start(job)
    entry = simple.check()
    assert entry["automatic"] == {"tool": False} and "failure" not in entry["automatic_updates"]
    assert abs(when(entry, "last_success_at").timestamp() - datetime.now().timestamp()) < 300  # noqa: DTZ005


@pytest.mark.parametrize(
    "periodic", ["", ON.replace('Upgrade "1"', 'Upgrade "0"'), ON + 'APT::Periodic::Enable "0";']
)
def test_it_is_off(simple, periodic):
    simple.deploy(periodic)
    entry = simple.check()
    assert entry["automatic_updates"] == {"enabled": False}
    assert promised(entry) == simple.night().keys() == set()


@pytest.mark.parametrize("job", ["apt-daily", "apt-daily-upgrade"])
def test_it_is_off_while_a_timer_is_stopped(simple, machine, job):
    simple.deploy()
    machine.sh(f"systemctl stop {job}.timer")
    try:
        entry = simple.check()
    finally:
        machine.sh(f"systemctl start {job}.timer")
    assert not entry["automatic_updates"]["enabled"] and not any(entry["automatic"].values())
    assert ("Enable apt-daily.timer" in entry["automatic_updates"].get("failure", "")) == (job == "apt-daily")


def setting(text):
    return f"cat >/etc/apt/apt.conf.d/90test <<'END'\n{text}\nEND"


ONLY = "#clear Unattended-Upgrade::Origins-Pattern;\nUnattended-Upgrade::Origins-Pattern "
DEVELOPMENT = "sed 's/^PRETTY_NAME=\"/&Next (development branch) /' /usr/lib/os-release >/etc/os-release.new"
# For each: what stages it, a part of our cause, and what is installed all the same.
STOPS = {
    "broken dependencies": (
        "sed -i 's/^Package: tool$/&\\nDepends: nothing/' /var/lib/dpkg/status",
        "--fix-broken install",
        [],
    ),
    "an interrupted dpkg": ("touch /var/lib/dpkg/updates/0000", "dpkg --configure -a", []),
    "a conffile prompt": ("echo mine >/etc/fix.conf", "leaves fix, since dpkg would ask", ["point"]),
    "a missing semicolon": (setting(ONLY + '{ "l=Debian-Security" "l=Debian"; };'), "semicolon", ["point"]),
    "a suite that has moved on": (setting(ONLY + '{ "a=testing-security"; };'), "No pattern allows", []),
    "an unknown key": (setting(ONLY + '{ "orign=Debian"; };'), 'cannot read "orign=Debian"', []),
    "a wildcard for an expression": (
        setting('Unattended-Upgrade::Package-Blacklist { "*-dev"; };'),
        "no regular expression",
        [],
    ),
    "a word for an interval": (
        "touch -d '2 days ago' /var/lib/apt/periodic/upgrade-stamp\n"
        + setting('APT::Periodic::Unattended-Upgrade "true";'),
        "no number of days",
        [],
    ),
    "no such day": (setting('Unattended-Upgrade::Update-Days { "sat"; };'), "names no day", []),
    "battery power": (
        "printf '#!/bin/sh\\nexit 1' | install /dev/stdin /usr/local/bin/on_ac_power",
        "battery power",
        [],
    ),
    "a development release": (
        f"{DEVELOPMENT}; mv /etc/os-release.new /etc/os-release\n"
        + setting('Unattended-Upgrade::DevRelease "false";'),
        "development release",
        [],
    ),
}


@pytest.mark.parametrize("stop", STOPS)
def test_a_silent_stop_is_named_before_it_happens(simple, machine, stop):
    stage, cause, installed = STOPS[stop]
    simple.deploy()
    machine.sh(stage)
    try:
        entry, upgraded = simple.check(), simple.night()
    finally:
        machine.sh("ln -sf ../usr/lib/os-release /etc/os-release")
    assert cause in entry["automatic_updates"]["failure"] and entry["automatic_updates"]["enabled"]
    assert promised(entry) == upgraded.keys() == set(installed)
    assert not entry.get("error") or stop in ("broken dependencies", "an interrupted dpkg")


def test_a_fix_that_needs_a_package_from_an_archive_that_is_not_allowed(simple):
    simple.publish("security", SECURITY, package("fix", "2", Depends="tool (>= 2)"))
    simple.deploy()
    entry = simple.check()
    assert "leaves the security fix of fix" in entry["automatic_updates"]["failure"]
    assert promised(entry) == simple.night().keys() == {"point"}


def test_a_changed_label_stops_the_refresh_and_once_accepted_matches_no_pattern(simple, machine):
    simple.publish("security", SECURITY, BASE)
    simple.deploy()
    machine.sh("apt-get update")
    simple.publish("security", SECURITY | {"Label": "Debian Security"}, package("fix", "2"))
    entry = simple.check()
    assert "has changed its name" in entry["automatic_updates"]["failure"]
    assert promised(entry) == simple.night().keys() == {"point"}
    machine.sh("apt-get update --allow-releaseinfo-change")
    entry = simple.check()
    assert entry["automatic"]["fix"] is False and not simple.night()
    pattern = entry["automatic_updates"]["failure"].split('"')[1]
    machine.sh(setting(f'Unattended-Upgrade::Origins-Pattern {{ "{pattern}"; }};'))
    machine.sh("rm /var/lib/apt/periodic/*")
    assert promised(simple.check()) == simple.night().keys() == {"fix"}


def test_an_edited_file_in_a_package_that_is_not_fetched_leaves_the_answer_open(simple, machine):
    simple.deploy()
    machine.sh("apt-get update; echo mine >/etc/fix.conf")
    machine.write("/root/never.toml", '[apt]\nrefresh = "never"\n')
    never = "UPDATE_AGENT_CONFIG=/root/never.toml"
    assert machine.check("apt", before=never)["automatic"] == {"fix": None, "point": True, "tool": False}
    machine.sh("/usr/lib/apt/apt.systemd.daily update")  # which downloads it
    assert machine.check("apt", before=never)["automatic"]["fix"] is False


METERED = """class NetworkMonitor:
    get_default = staticmethod(lambda: None)
    get_network_metered = staticmethod(lambda monitor: True)
"""


@pytest.mark.parametrize("cause", ["failed to download", "metered connection", "systemd skipped"])
def test_a_run_that_failed_is_named_with_the_last_success(simple, machine, cause):
    simple.deploy()
    stamps = "/var/lib/apt/periodic/{upgrade,unattended-upgrades}-stamp"
    machine.sh(f"apt-get update; touch -d '9 days ago' {stamps}")
    gi, condition = "/usr/lib/python3/dist-packages/gi", "/etc/systemd/system/apt-daily-upgrade.service.d"
    if cause == "failed to download":
        next(simple.repos.glob("security/pool/fix_*")).unlink()
    elif cause == "metered connection":  # a stand-in for GLib's view of the network
        machine.write(f"{gi}/repository/Gio.py", METERED)
    else:  # a container has no battery, so another condition fails
        machine.write(f"{condition}/test.conf", "[Unit]\nConditionPathExists=/mains\n")
    try:
        machine.let_the_timer_start("apt-daily-upgrade")
        entry = simple.check()
    finally:
        machine.sh(f"rm -rf {gi} {condition}; systemctl daemon-reload")
    assert cause in entry["automatic_updates"]["failure"] and not entry.get("error")
    assert (datetime.now().astimezone() - when(entry, "last_success_at")).days == 9
    assert simple.versions()["fix"] == "1" and not any(entry["automatic"].values())


def test_a_refresh_that_has_failed_for_days(simple, machine):
    simple.deploy()
    machine.let_the_timer_start("apt-daily-upgrade")  # its last run on this machine may be another test's
    old = "touch -d '9 days ago' /var/lib/apt/periodic/update-stamp /etc/apt/apt.conf.d/*"
    machine.sh(f"apt-get update; {old}")
    (simple.repos / "vendor").rename(simple.repos / "gone")
    machine.let_the_timer_start("apt-daily")
    assert "refresh of the package lists fails" in simple.check()["automatic_updates"]["failure"]
    (simple.repos / "gone").rename(simple.repos / "vendor")
    machine.let_the_timer_start("apt-daily")
    assert "failure" not in simple.check()["automatic_updates"]


@pytest.mark.parametrize(("days", "stopped"), [(40, True), (10, False)])
def test_with_cron_and_a_release_that_is_still_to_come(apt, check_once, days, stopped):
    """On files alone, in a root of apt's."""
    codename = sh(need("lsb_release"), "--short", "--codename").strip()
    name = sh("lsb_release", "--short", "--id").strip().lower()
    write(
        apt.root,
        f"usr/share/distro-info/{name}.csv",
        f"series,release\n{codename},{NEXT + timedelta(days)}\n",
    )
    apt.configure(ON + 'Unattended-Upgrade { DevRelease "auto"; Origins-Pattern { "o=Debian"; }; };')
    apt.install(package("curl", "1"))
    apt.publish("main", DEBIAN, package("curl", "2"))
    for file in "usr/bin/unattended-upgrade", "etc/cron.daily/apt-compat", "run/crond.pid":
        assert not check_once().automatic_updates.enabled
        write(apt.root, file, "")
    result = check_once()
    assert result.automatic_updates.enabled and not result.errors
    assert ("development release" in (result.automatic_updates.failure or "")) == stopped
    assert result.updates[0].automatic is not stopped


@pytest.mark.parametrize(
    ("settings", "days"),
    [
        ('APT::Periodic::Unattended-Upgrade "7";', 7),
        ('APT::Periodic::Unattended-Upgrade "100h";', 5),
        (f'Unattended-Upgrade::Update-Days {{ "{NEXT + timedelta(days=2):%a}"; }};', 5),
    ],
    ids=["days", "hours", "Update-Days"],
)
def test_the_next_run_is_the_first_on_which_the_real_job_installs(simple, machine, settings, days):
    simple.deploy()
    machine.sh(setting(settings))
    stamp = "/var/lib/apt/periodic/upgrade-stamp"
    machine.sh(f"touch {stamp}")
    assert when(simple.check(), "next_run_at").astimezone().date() == NEXT + timedelta(days=days - 3)
    if "Periodic" in settings:  # a stamp that is so much older stands for the days that pass
        for age, installs in (days - 1, False), (days, True):
            machine.sh(f"touch -d '{age} days ago' {stamp}")
            assert bool(simple.night()) == installs
