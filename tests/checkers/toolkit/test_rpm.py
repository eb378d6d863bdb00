"""What dnf and zypper must do alike, each against the real tool."""

import os
import re
import shutil
import sqlite3
import threading

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from checkers import CheckError
from checkers.dnf import Dnf
from checkers.pacman import Pacman
from checkers.toolkit.rpm import system
from checkers.toolkit.rpm.version import evr_key
from checkers.zypper import Zypper
from tests.lab import hints, rpms
from tests.lab.checking import AGENT, agent_env, entry_of, make_checker
from tests.lab.systems import (
    as_nobody,
    entry_as_host,
    left_commands,
    open_folder,
    paste,
    remedy,
    rows,
    serving,
    sh,
    snapshot,
    speak,
    stand_in,
    write,
)
from tests.lab.tools import free_port, need, need_root
from tests.lab.web import Reply, WebServer


@pytest.fixture(scope="module")
def world(system_test, tmp_path_factory):
    return rpms.world(tmp_path_factory.mktemp("rpms"))


@pytest.fixture
def root(world, tmp_path):
    return world.root.copy(tmp_path / "an image")


@pytest.fixture(params=[Dnf, Zypper], ids=["dnf", "zypper"])
def tool(request):
    need(request.param.name)
    return request.param


@pytest.fixture
def check(tool, root, tmp_path):
    return lambda **settings: make_checker(tool, tmp_path / "cache", root=root.path, **settings).check()


@pytest.mark.debian13
def test_versions_and_advisories(check):
    result = check()
    found = rows(result)
    assert found.pop("glibc")[:4] == ("2.34-1", "2.34-2", "security", "critical")
    found.pop("glibc.i686", None)
    assert found == {
        "epoch": ("2.0-1", "1:1.0-1", "regular", "normal", None),
        "fixed-before": ("2-1", "3-1", "regular", "normal", None),
        "hidden-fix": ("7-1", "7.2-1", "security", "high", None),
        "python3.11": ("3.11.2-1.el9", "3.11.10-1.el9", "regular", "normal", None),
        "successor": ("1-1", "2-1", "regular", "normal", "replaces retired"),
        "vendor-tool": ("1-1", "2-1", "regular", "normal", None),
        "webserver": ("1.9-1", "1.10-1", "security", "critical", None),
    }
    assert {update.source for update in result.updates} == {"updates", "vendor"}
    assert result.notes == ["security unknown for 1 update from vendor"]
    assert not result.errors


@pytest.mark.debian13
def test_source_packages_advisories_and_the_inventory(check, root, tmp_path):
    (tmp_path / "build").mkdir()
    parts = {"zip": ["libs"], "kernel-lab": ["devel"]}
    specs = {
        f"{name}-6.1-{release}.x86_64": f"%package {part}\nSummary: s\n%description {part}\n%files {part}"
        for name, [part] in parts.items()
        for release in (1, 2, 3)
    }
    rpms.build(tmp_path / "build", specs)
    old, *new = (sorted((tmp_path / "build/RPMS/x86_64").glob(f"*-{n}.x86_64.rpm")) for n in (1, 2, 3))
    root.install(old)
    advisories = [
        rpms.Advisory(
            f"LAB-SA-{n}", "security", "Low", [file.stem for file in files], cves=(f"CVE-2026-{n}",)
        )
        for n, files in enumerate([old, *new], 1)
    ]
    root.offer([file for files in new for file in files], advisories)
    result = check()
    found = {update.name: (update.source_package, update.advisories) for update in result.updates}
    both = ["CVE-2026-2", "CVE-2026-3", "LAB-SA-2", "LAB-SA-3"]
    assert (found["zip"], found["zip-libs"]) == ((None, both), ("zip", both))
    assert (found["kernel-lab"], found["kernel-lab-devel"]) == ((None, both), ("kernel-lab", both[2:]))
    assert found["python3.11"] == (None, None)
    [inventory] = result.inventory
    lines = inventory.packages.split("\n")
    assert (inventory.ecosystem, len(lines)) == ("rpm", len(root.installed()))
    assert {"glibc.i686\t2.34-1\tglibc", "older-epoch\t2:1.0-1", "zip-libs\t6.1-1\tzip"} < {*lines}
    assert [line for line in lines if line.endswith("\tkernel")] == [
        "kernel\t5.14-1\t\t\tkernel",
        "kernel\t5.14-2\t\t\tkernel",
        "kernel-lab\t6.1-1\t\t\tkernel",
        "kernel-lab-devel\t6.1-1\tkernel-lab\t\tkernel",
    ]


def test_the_critical_list_is_a_setting(check):
    found = rows(check(critical=["hidden-*"]))
    assert [found[name][3] for name in ("glibc", "hidden-fix", "webserver")] == [
        "high",
        "critical",
        "critical",
    ]


def test_a_new_kernel_is_compared_with_the_newest_installed(check, root, world, tmp_path):
    repo = rpms.repository(tmp_path / "kernels", [world.files["kernel-5.14-3.x86_64"]])
    root.add_repository("kernels", repo.as_uri())
    assert rows(check())["kernel"] == ("5.14-2", "5.14-3", "regular", "normal", None)


@pytest.mark.debian13
def test_nothing_under_the_root_is_touched(check, root):
    before = snapshot(root.path)
    assert check().updates
    assert snapshot(root.path) == before


@pytest.mark.debian13
def test_the_next_run_sees_new_installs_and_new_releases(check, root, world, tmp_path):
    repo = rpms.repository(tmp_path / "later", [world.files["current-1-1.noarch"]])
    with serving(repo) as server:
        root.add_repository("later", server.url)
        assert {"epoch", "kernel"} & rows(check()).keys() == {"epoch"}
        root.rpm("--upgrade", "--justdb", world.files["epoch-1:1.0-1.noarch"])
        rpms.repository(repo, [world.files["kernel-5.14-3.x86_64"]])
        assert {"epoch", "kernel"} & rows(check()).keys() == {"kernel"}


def test_no_advisories_anywhere_is_security_unknown_even_with_nothing_pending(check, root, world, tmp_path):
    repo = rpms.repository(tmp_path / "plain", [world.files["glibc-2.34-1.x86_64"]])
    root.add_repository("updates", repo.as_uri())
    root.add_repository("vendor", repo.as_uri())
    result = check()
    assert (result.updates, result.errors) == ([], [])
    assert result.notes == ["security unknown (no repository has advisories)"]


def test_a_dead_repository_is_an_error_without_its_password_and_the_rest_is_kept(check, root):
    with WebServer(lambda request: Reply(404)) as server:
        root.add_repository("dead", server.url.replace("//", "//me:hunter2@") + "/?token=hunter2")
        result = check()
    [error] = result.errors
    assert error.startswith("Repository dead was skipped: ")
    assert "hunter2" not in error
    assert "webserver" in rows(result)


@pytest.mark.debian13
def test_a_repository_that_dies_is_an_error_although_it_is_cached(check, root, world, tmp_path):
    repo = shutil.copytree(world.updates, tmp_path / "mirror")
    with serving(repo) as server:
        root.add_repository("updates", server.url)
        assert not check().errors
        shutil.rmtree(repo)
        result = check()
    assert [error.partition(":")[0] for error in result.errors] == ["Repository updates was skipped"]
    assert "vendor-tool" in rows(result)


def test_a_silent_repository_does_not_cost_the_others(check, root):
    over = threading.Event()
    with WebServer(lambda request: over.wait() and None) as server:
        root.add_repository("silent", server.url)
        try:
            result = check(timeout="15s")
        finally:
            over.set()
    assert [error.partition(":")[0] for error in result.errors] == ["Repository silent was skipped"]
    assert "webserver" in rows(result)


@pytest.mark.debian13
def test_a_new_key_is_left_to_the_admin_and_used_once_accepted(tool, check, root, world, tmp_path):
    repo = shutil.copytree(world.updates, tmp_path / "signed")
    key = rpms.sign(repo, tmp_path / "gpg")
    root.add_repository("updates", repo.as_uri(), f"gpgcheck=1\nrepo_gpgcheck=1\ngpgkey={key.as_uri()}")
    [error] = check().errors
    assert "Repository updates was skipped" in error and "key" in error
    assert "gpg-pubkey" not in root.rpm("--query", "--all")
    if tool is Dnf:
        root.write("etc/dnf/dnf.conf", "[main]\ncachedir=/srv/cache/$basearch/$releasever\n")
        paste(remedy(error), tmp_path)
        for keyring in root.path.glob("srv/cache/*/9/*/pubring"):  # dnf leaves a gpg-agent running
            sh("gpgconf", "--homedir", keyring, "--kill", "all")
    else:
        paste(error.split("`")[1].replace(" refresh", " --gpg-auto-import-keys refresh"), tmp_path)
    result = check()
    assert not result.errors
    assert "webserver" in rows(result)


def test_gpg_leaves_nothing_in_roots_runtime_folder(tool, root, world, tmp_path):
    need_root()
    repo = shutil.copytree(world.updates, tmp_path / "signed")
    key = rpms.sign(repo, tmp_path / "gpg")
    root.add_repository("updates", repo.as_uri(), f"gpgcheck=1\nrepo_gpgcheck=1\ngpgkey={key.as_uri()}")
    root.rpm("--import", key)
    env = agent_env(tmp_path, f'[{tool.name}]\nroot = "{root.path}"\n')
    script = 'mount -t tmpfs none /run; mkdir -p -m 700 /run/user/0; "$@"; echo left: $(ls -A /run/user/0)'
    agent = [AGENT, "run", f"--only={tool.name}", "--all"]
    said = sh("unshare", "--mount", "sh", "-c", script, "sh", *agent, env=env)
    assert ("webserver" if tool is Zypper else "key") in said  # dnf has keys of its own for metadata
    assert said.splitlines()[-1].strip() == "left:"


def test_a_broken_repository_file_is_never_clean(check, root):
    for folder in ("etc/yum.repos.d", "etc/zypp/repos.d"):
        root.write(f"{folder}/broken.repo", "[broken\nbaseurl\n")
    try:
        errors = check().errors
    except CheckError as error:
        errors = [str(error)]
    assert "broken.repo" in errors[0]
    root.remove_repository("broken")
    assert not check().errors


def test_no_repository_is_an_error(check, root, world):
    for file in root.path.glob("etc/**/*.repo"):
        file.unlink()
    with pytest.raises(CheckError, match="No repository is enabled"):
        check()
    root.add_repository("updates", world.updates.as_uri())
    assert not check().errors


def test_a_damaged_database_is_an_error(check, root):
    for file in root.path.rglob("rpmdb.sqlite"):
        file.write_bytes(b"damaged" * 1000)
    with pytest.raises(CheckError, match="Cannot read the RPM database"):
        check()


def test_a_root_without_a_database_is_an_error(tool, tmp_path):
    checker = make_checker(tool, tmp_path / "cache", root=tmp_path / "typo")
    assert checker.applies().value
    with pytest.raises(CheckError, match=r"no RPM database under .*typo"):
        checker.check()


def test_an_image_whose_database_is_behind_an_absolute_link(check, root):
    [database] = root.path.rglob("rpmdb.sqlite")
    database.parent.rename(root.path / "elsewhere")
    (root.path / "var/lib").mkdir(parents=True, exist_ok=True)
    (root.path / "var/lib/rpm").symlink_to("/elsewhere")
    assert "webserver" in rows(check())


def test_a_missing_tool_is_an_error(tool, check, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(CheckError, match=f"{tool.name} is not installed"):
        check()


def test_another_language_gives_the_same_result(check, monkeypatch):
    english = check()
    speak(monkeypatch, "de_DE.UTF-8")
    assert check() == english


def test_an_ordinary_user_gets_the_same_result(tool, check, root, world, monkeypatch):
    expected = check()
    with open_folder() as folder, serving(world.updates.parent) as server:
        copy = root.copy(folder / "root")
        [database] = copy.path.rglob("rpmdb.sqlite")
        shutil.copytree(database.parent, copy.path / "usr/lib/sysimage/rpm")
        for name in ("updates", "vendor"):
            copy.add_repository(name, f"{server.url}/{name}")
        if tool is Dnf:  # the checkout may be closed to other users
            monkeypatch.setattr("checkers.dnf.dnf4._PROBE", shutil.copy("checkers/dnf/probe.py", folder))
        checker = make_checker(tool, folder / "cache", root=copy.path)
        assert as_nobody(checker.check, folder) == expected


def test_through_the_agent(tool, root, tmp_path):
    entry = entry_of(tool.name, tmp_path, f'[{tool.name}]\nroot = "{root.path}"')
    assert "security unknown" in entry["summary"]
    assert f"{tool.name} --" in hints.runnable(entry["update_hint"])
    assert "webserver" in [update["name"] for update in entry["updates"]]


def test_on_its_own_host_in_a_sandbox(tool, root, tmp_path):
    root.write("etc/os-release", "ID=fedora" if tool is Dnf else "ID=sles")
    [database] = root.path.rglob("rpmdb.sqlite")
    shutil.copytree(database.parent, root.path / "var/lib/rpm")
    entry = entry_as_host(tool.name, root.path, tmp_path / "agent")
    assert "webserver" in [update["name"] for update in entry["updates"]]
    assert tool.name in entry["update_hint"] and "root" not in entry["update_hint"]


@pytest.mark.debian13
def test_third_party_repositories_alone_are_an_error_until_any_mirror_is_added(check, root, world):
    root.remove_repository("updates")
    result = check()
    [error] = result.errors
    assert error.startswith("No repository offers the system's own packages") and "Asked: vendor." in error
    assert list(rows(result)) == ["vendor-tool"]
    root.offer([world.files["glibc-2.34-1.x86_64"]], name="our-mirror")
    assert not check().errors


def test_rebuilding_the_database_as_told_ends_its_error(check, root, tmp_path):
    [file] = root.path.rglob("rpmdb.sqlite")
    database = sqlite3.connect(file, isolation_level=None)
    database.execute("UPDATE Packages SET blob = x'00' WHERE hnum = (SELECT max(hnum) FROM Packages)")
    database.close()
    with pytest.raises(CheckError, match="Cannot read the RPM database") as raised:
        check()
    paste(remedy(str(raised.value)), tmp_path)
    assert "webserver" in rows(check())


@pytest.fixture
def checker(tool, root, tmp_path):
    if tool is Zypper:  # which cannot update two architectures of one name
        root.rpm("--erase", "--justdb", "glibc.i686")
    root.write("etc/dnf/dnf.conf", "[main]\nbest=True\nskip_if_unavailable=False\n")  # as on RHEL
    return make_checker(tool, tmp_path / "cache", root=root.path)


def assert_sound(tool, root):
    if tool is Dnf:
        sh("dnf", "--installroot", root.path, "check")
    else:
        sh(
            "env",
            "ZYPP_LOGFILE=/dev/null",
            "zypper",
            "-n",
            "--root",
            root.path,
            "--disable-repositories",
            "verify",
        )


def names(packages):
    return {rpms.nevra(package)[0] for package in packages}


@pytest.mark.debian13
def test_the_hint_gets_past_a_dead_repository_and_an_unresolvable_package(
    tool, checker, root, world, tmp_path, monkeypatch
):
    hints.without_sudo(monkeypatch)
    root.offer([world.files["current-2-1.noarch"]], [rpms.fix("current-2-1.noarch")])
    root.add_repository("dead", f"http://127.0.0.1:{free_port()}/")
    before, updates = root.installed(), checker.check().updates
    hint = checker.hint(updates)
    assert "sudo" not in hint
    assert "# Removes retired, which successor replaces." in hint and "dependencies: current." in hint
    paste(hint, tmp_path)
    result = checker.check()
    assert rows(result) == {"current": ("1-1", "2-1", "security", "high", "kept back")}
    covered = {update.name.removesuffix(".i686") for update in updates} - {"current"}
    assert names(before ^ root.installed()) == covered | {"retired"}
    assert not hints.runnable(checker.hint(result.updates))
    assert_sound(tool, root)


@pytest.mark.debian13
def test_a_package_that_cannot_be_downloaded_does_not_cost_the_security_fixes(checker, root, world, tmp_path):
    (root.offer([world.files["current-7-1.noarch"]]) / "current-7-1.noarch.rpm").unlink()
    paste(checker.hint(checker.check().updates), tmp_path)
    left = rows(checker.check())
    assert "current" in left and {row[2] for row in left.values()} == {"regular"}


@pytest.mark.debian13
def test_an_ignored_update_is_not_installed_even_as_a_dependency(tool, checker, root, world, tmp_path):
    root.offer([world.files["current-5-1.noarch"]])
    hint = checker.hint([u for u in checker.check().updates if u.name not in ("python3.11", "successor")])
    assert "needs them: python3.11, successor" in hint and "Removes" not in hint
    paste(hint, tmp_path)
    left = {name: row[4] for name, row in rows(checker.check()).items()}
    assert left == {"current": None, "python3.11": None, "successor": "replaces retired"}
    assert checker.hint([]) is None
    assert_sound(tool, root)


@pytest.mark.debian13
def test_what_an_upgrade_obsoletes_is_named(checker, root, world):
    root.offer([world.files["current-4-1.noarch"]])
    assert "# Removes older-epoch, which current replaces." in checker.hint(checker.check().updates)


@pytest.mark.debian13
@pytest.mark.parametrize("rule", ["lock", "priority", "vendor"])
def test_a_fix_that_a_rule_hides_counts_and_is_installed_only_by_the_command_in_the_comment(
    rule, tool, checker, root, world, tmp_path
):
    package = "current-3-1.noarch" if rule == "vendor" else "current-7-1.noarch"
    extra = {"lock": "excludepkgs=current", "priority": "priority=120", "vendor": ""}[rule]
    root.offer([world.files[package]], [rpms.fix(package)], extra)
    if rule == "lock" and tool is Zypper:
        sh("env", "ZYPP_LOGFILE=/dev/null", "zypper", "--root", root.path, "addlock", "curr*")
    elif rule == "vendor":
        root.write("etc/dnf/dnf.conf", "[main]\nallow_vendor_change=False\n")
    result = checker.check()
    assert rows(result)["current"][2:] == ("security", "high", "held" if rule == "lock" else "kept back")
    hint = checker.hint(result.updates)
    assert rule in hints.comments(hint)
    paste(hint, tmp_path)
    assert "current-1-1.noarch" in root.installed()
    paste(left_commands(hint), tmp_path)
    assert not checker.check().updates


@pytest.mark.debian13
def test_a_fix_counts_although_a_lesser_update_is_free(checker, root, world, tmp_path):
    root.offer([world.files["webserver-1.9-2.x86_64"]], extra="priority=10")
    result = checker.check()
    assert rows(result)["webserver"] == ("1.9-1", "1.10-1", "security", "critical", "kept back")
    paste(checker.hint(result.updates), tmp_path)
    assert rows(checker.check()) == {"webserver": ("1.9-2", "1.10-1", "security", "critical", "kept back")}


@pytest.mark.parametrize(
    ("release", "programs", "expected"),
    [
        ("ID=debian", "dnf zypper", []),
        ('ID=rocky\nID_LIKE="rhel centos fedora"', "dnf zypper", ["dnf"]),
        ("ID=centos", "", ["dnf"]),
        ('ID=opensuse-leap\nID_LIKE="suse opensuse"', "dnf zypper", ["zypper"]),
        ("ID=openEuler", "dnf", ["dnf"]),
        ("ID=photon", "", []),
    ],
)
def test_only_the_tool_that_manages_a_host_applies(release, programs, expected, monkeypatch, tmp_path):
    write(tmp_path, "etc/os-release", release)
    write(tmp_path, "var/lib/rpm/rpmdb.sqlite", "")
    for program in programs.split():
        write(tmp_path, f"bin/{program}", "").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setattr(system, "HOST", tmp_path)
    assert [tool for tool in ("dnf", "zypper") if system.manages(tool, tmp_path).value] == expected


@pytest.mark.parametrize("checker", [Dnf, Zypper, Pacman])
def test_a_debian_host_that_has_the_tool_stays_silent(checker, tmp_path):
    need("dpkg"), need(checker.name)
    assert not make_checker(checker, tmp_path).applies().value


def test_a_relative_root_is_refused(tmp_path):
    with pytest.raises(ValueError, match="full path"):
        make_checker(Dnf, tmp_path, root="images/a")


PART = st.text("0019ab.~^_+", min_size=1, max_size=5)
EVR = st.builds("{}{}-{}".format, st.sampled_from(["", "", "", "0:", "2:"]), PART, PART)


@settings(max_examples=20)
@given(st.lists(st.tuples(EVR, EVR), min_size=20, max_size=20))
def test_versions_are_ordered_as_rpm_orders_them(pairs):
    script = "".join(f"print(rpm.vercmp('{a}', '{b}') .. ' ')" for a, b in pairs)
    ours = [(evr_key(a) > evr_key(b)) - (evr_key(a) < evr_key(b)) for a, b in pairs]
    assert ours == [int(word) for word in sh(need("rpm"), "--eval", f"%{{lua:{script}}}").split()]


def test_a_database_that_changes_with_its_size_and_time_kept_is_read_again(check, root, world):
    [database] = root.path.rglob("rpmdb.sqlite")
    unpatched = database.read_bytes()
    root.rpm("--upgrade", "--justdb", world.files["webserver-1.10-1.x86_64"])
    assert "webserver" not in rows(check())
    before = database.stat()
    database.write_bytes(unpatched.ljust(before.st_size, b"\0"))
    os.utime(database, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert database.stat().st_size == before.st_size
    assert rows(check())["webserver"][2] == "security"


@pytest.mark.parametrize(
    "updateinfo", [None, '<?xml version="1.0" encoding="UTF-8"?>\n<updates>\n</updates>']
)
def test_lost_advisories_do_not_read_as_no_security_updates(updateinfo, checker, root, world, tmp_path):
    root.write("etc/os-release", "ID=rocky\nVERSION_ID=9.5\n")
    root.remove_repository("updates")
    repo = root.offer(
        [world.files[p] for p in ("glibc-2.34-1.x86_64", "webserver-1.10-1.x86_64")], name="baseos"
    )
    if updateinfo:
        sh("modifyrepo_c", write(tmp_path, "updateinfo.xml", updateinfo), repo / "repodata")
    root.offer([world.files["current-7-1.noarch"]], [rpms.fix("current-7-1.noarch")], name="epel")
    result = checker.check()
    assert result.notes == ["security unknown for 2 updates from baseos, vendor"]
    [error] = result.errors
    assert "The advisories (updateinfo) of baseos are missing" in error
    paste(checker.hint(result.updates), tmp_path)
    assert not checker.check().errors


@pytest.mark.parametrize("priority", [10, 99])
def test_a_build_that_its_publisher_still_offers_is_not_swapped_for_a_fix(priority, check, root, tmp_path):
    (tmp_path / "build").mkdir()
    theirs, fixed = "mariadb-10.6.20-1.x86_64", "mariadb-10.11.9-1.x86_64"
    files = rpms.build(tmp_path / "build", {theirs: "Vendor: MariaDB Foundation", fixed: ""})
    root.install([files[theirs]])
    root.offer([files[theirs]], extra=f"priority={priority}", name="mariadb")
    root.offer([files[fixed]], [rpms.fix(fixed)])
    root.write("etc/dnf/dnf.conf", "[main]\nallow_vendor_change=False\n")
    result = check()
    assert not [name for name in rows(result) if name == "mariadb" or name.startswith("patch:")]
    assert [note for note in result.notes if re.fullmatch("newer only from another .*: mariadb", note)]
    root.remove_repository("mariadb")
    assert rows(check())["mariadb"][1:3] == ("10.11.9-1", "security")


def test_what_a_feed_needs_of_each_build_and_update(check, root, tmp_path):
    (tmp_path / "build").mkdir()
    part = "%package -n mod_ssl\nSummary: s\nEpoch: 1\n%description -n mod_ssl\n%files -n mod_ssl"
    specs = {f"httpd-2.4-{n}.x86_64": part for n in (1, 2)}
    specs |= {f"htop-3-{n}.x86_64": "Vendor: Fedora Project" for n in (1, 2)}
    specs["nodejs-1:20.1-1.x86_64"] = "ModularityLabel: nodejs:20:9040:abc"
    rpms.build(tmp_path / "build", specs)
    old, new = (sorted((tmp_path / "build/RPMS/x86_64").glob(f"*-{n}.x86_64.rpm")) for n in (1, 2))
    root.install(old)
    root.offer(new)
    result = check()
    assert {
        "mod_ssl\t1:2.4-1\thttpd\t2.4-1",
        "nodejs\t1:20.1-1\t\t\tstream:20",
        "htop\t3-1\t\t\tforeign",
    } < set(result.inventory[0].packages.split("\n"))
    found = {
        u.name: (u.ecosystem, u.source_package, u.current_source_version, u.new_source_version)
        for u in result.updates
    }
    assert found["mod_ssl"] == ("rpm", "httpd", "2.4-1", "2.4-2")
    assert found["httpd"] == found["epoch"] == ("rpm", None, None, None)
    assert found["htop"] == found["successor"] == (None, None, None, None)


def test_an_update_to_a_vendors_build_has_no_ecosystem_and_the_installed_one_is_not_foreign(
    check, root, world
):
    root.offer([world.files["current-3-1.noarch"]], [rpms.fix("current-3-1.noarch")])
    result = check()
    assert [update.ecosystem for update in result.updates if update.name == "current"] == [None]
    assert "current\t1-1" in result.inventory[0].packages.split("\n")


def test_a_wrapper_around_the_tool_is_passed_by(tool, checker, monkeypatch, tmp_path):
    stand_in(monkeypatch, tmp_path, tool.name, code=2, stderr="no options here")
    result = checker.check()
    assert not result.errors and "webserver" in rows(result)
    assert f"/usr/bin/{tool.name} " in hints.runnable(checker.hint(result.updates))
