"""A security fix counts until it runs: real upgrades by dpkg, dnf and rpm under real processes."""

import json
import shutil
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from checkers.restart import Restart
from protocol import Update
from tests.checkers.restart.daemons import about, build, debian_changelog, running
from tests.lab.checking import AGENT, agent_env, make_checker
from tests.lab.systems import sh, write

pytestmark = pytest.mark.only_debian13
CHANGES = ["Fix CVE-2020-1.", "Fix CVE-2026-2.", "Tidy up."]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return build(tmp_path_factory.mktemp("built"))


def types_after(upgrades, daemon, folder):
    """A process starts after each but the last. Gives their types, with and without sight of old files."""
    with ExitStack() as stack:
        processes = []
        for upgrade in upgrades[:-1]:
            sh(*upgrade)
            time.sleep(2)  # the logs and the time of the boot are in whole seconds
            processes.append(stack.enter_context(running(shutil.copy(daemon, f"{daemon}{len(processes)}"))))
            time.sleep(1)
        sh(*upgrades[-1])
        confined = [
            "setpriv",
            "--bounding-set=-sys_admin,-checkpoint_restore",
            AGENT,
            "run",
            "--only=restart",
        ]
        report = json.loads(sh(*confined, "--format=json", env=agent_env(folder)))
        return [
            [about(process, updates)[0].type for process in processes]
            for updates in (
                make_checker(Restart, folder).check().updates,
                [Update(**update) for update in report["checkers"][0]["updates"]],
            )
        ]


def deb(built, folder, name, version):
    """The command that installs it."""
    tree, last = folder / version, int(version[0])
    shutil.copytree(built, tree / f"opt/{name}")
    control = f"Package: {name}\nVersion: {version}\nArchitecture: all\nMaintainer: a\nDescription: d\n"
    write(tree, "DEBIAN/control", control)
    entries = [(str(number), "stable", CHANGES[number - 1]) for number in range(last, 0, -1)]
    write(tree, f"usr/share/doc/{name}/changelog.Debian.gz", debian_changelog(entries))
    sh("dpkg-deb", "-Znone", "--build", tree)
    return "dpkg", "--install", f"{tree}.deb"


def test_dpkg(built, tmp_path):
    upgrades = [deb(built, tmp_path, "lab", version) for version in ("1", "2", "3", "3+b1")]
    assert types_after(upgrades, "/opt/lab/lab-daemon", tmp_path) == [["security", "regular", "regular"]] * 2


def still_running(upgrades, daemon, folder):
    """The advisories and the inventory of a process that started before the last of two upgrades."""
    sh(*upgrades[0])
    time.sleep(2)
    with running(daemon) as process:
        time.sleep(1)
        sh(*upgrades[1])
        result = make_checker(Restart, folder).check()
    [update] = about(process, result.updates)
    [inventory] = [one for one in result.inventory if update.name in one.sources]
    return update.advisories, inventory.ecosystem, inventory.packages


def test_the_running_deb_is_named_with_the_cves_that_a_restart_fixes(built, tmp_path):
    upgrades = [deb(built, tmp_path, "named", version) for version in ("1+b1", "3")]
    found = still_running(upgrades, "/opt/named/lab-daemon", tmp_path)
    assert found == (["CVE-2026-2"], "deb", "named\t1+b1\t\t1\trunning")


def test_a_process_that_has_loaded_itself_anew_is_judged_by_what_it_runs_now(built, tmp_path):
    """As PID 1 after daemon-reexec: it started before the fix, and runs it."""
    first, second, third = (deb(built, tmp_path, "anew", version) for version in "123")
    sh(*first)
    with running("sh", "-c", "printf '*'; read line; exec /opt/anew/lab-daemon") as process:
        time.sleep(1)
        sh(*second)
        process.stdin.write(b"\n")
        process.stdin.flush()
        assert process.stdout.read(1) == b"*"
        time.sleep(1)
        sh(*third)
        assert about(process, make_checker(Restart, tmp_path).check().updates)[0].type == "regular"


@pytest.fixture
def rocky():
    release = Path("/etc/os-release")
    kept = release.rename("/etc/os-release.kept")
    release.write_text("ID=rocky\n")
    yield
    kept.replace(release)


def rpm(built, folder, name, release, entry):
    changelog = "".join(entry(number, CHANGES[number - 1]) for number in range(release, 0, -1))
    spec = f"""Name: {name}\nVersion: 1.0\nRelease: {release}.el9_4\nEpoch: 1\nSummary: s\nLicense: MIT
AutoReqProv: no\n%global __os_install_post %nil\n%global _build_id_links none\n%description\n%install
mkdir -p %buildroot/opt; cp -r {built} %buildroot/opt/{name}; echo {release} >>%buildroot/opt/{name}/liblab.so
touch -d '2026-01-0{release} 08:00 UTC' %buildroot/opt/{name}/*
%files\n/opt/{name}\n%changelog
* Fri Jan 09 2026 Release Engineering <releng@example.com> - 1:1.0-{release}\n- Add Rocky branding\n
{changelog}"""
    sh("rpmbuild", "-bb", "--define", f"_topdir {folder}", write(folder, "lab.spec", spec))
    return next(folder.glob(f"RPMS/*/{name}-1.0-{release}.*.rpm"))


def test_dnf(built, rocky, tmp_path):
    entry = "* Mon Jan 01 2024 A <a@example.com> - 1:1.0-{}\n- {}\n\n".format
    dnf = ["dnf", "--assumeyes", "--releasever=9", "--disablerepo=*", "install"]
    upgrades = [(*dnf, rpm(built, tmp_path, "by-dnf", release, entry)) for release in (1, 2, 3)]
    assert types_after(upgrades, "/opt/by-dnf/lab-daemon", tmp_path) == [["security", "regular"]] * 2


def test_the_running_rpm_is_named_with_the_cves_that_a_restart_fixes(built, rocky, tmp_path):
    entry = "* Mon Jan 01 2024 A <a@example.com> - 1:1.0-{}\n- {}\n\n".format
    dnf = ["dnf", "--assumeyes", "--releasever=9", "--disablerepo=*", "install"]
    upgrades = [(*dnf, rpm(built, tmp_path, "named-rpm", release, entry)) for release in (1, 3)]
    found = still_running(upgrades, "/opt/named-rpm/lab-daemon", tmp_path)
    assert found == (["CVE-2026-2"], "rpm", "named-rpm\t1:1.0-1.el9_4\t\t\trunning")


def test_rpm_without_a_log_goes_by_the_old_files_date(built, rocky, tmp_path):
    def entry(number, change):
        return f"* {['Thu', 'Fri', 'Sat'][number - 1]} Jan 0{number} 2026 a@example.com\n- {change}\n\n"

    upgrades = [("rpm", "-U", rpm(built, tmp_path, "by-rpm", release, entry)) for release in (1, 2, 3)]
    assert types_after(upgrades, "/opt/by-rpm/lab-daemon", tmp_path)[0] == ["security", "regular"]
