"""The hint, pasted and run by the real apt and dpkg."""

import random
import re

import pytest

from tests.lab.apt import DEBIAN, DEBIAN_12, SECURITY, package
from tests.lab.hints import comments, runnable, with_sudo
from tests.lab.systems import snapshot, write
from tests.lab.web import Reply, WebServer

pytestmark = pytest.mark.debian13

VENDOR = {"Origin": "Acme", "Label": "Acme", "Suite": "stable", "Codename": "stable"}
HELD = {"Status": "hold ok installed"}


def at(version, *names, **fields):
    return [package(name, version, **fields) for name in names]


def changes(apt, hint, failing=False):
    """Pastes it, and gives each new version, or None for a removal. No hold or mark may change."""
    before = apt.state()
    done = apt.paste(hint)
    print(hint, done.stdout, done.stderr, sep="\n")
    assert bool(re.search("^(E|Error): ", done.stderr, re.M)) == failing
    after = apt.state()
    assert apt.run("apt-get", "check").returncode == 0
    assert all(after[name][1:] == before[name][1:] for name in before.keys() & after.keys())
    assert all(after[name][2] for name in after.keys() - before.keys())
    return {n: after[n][0] if n in after else None for n in before | after if before.get(n) != after.get(n)}


def offered_commands(hint):
    return "; ".join(re.findall(r"^#   (.*)", hint, re.M))


@pytest.mark.parametrize("sudo", ["", "sudo "])
def test_the_usual_hint_is_a_plain_upgrade(apt, check_once, monkeypatch, sudo):
    monkeypatch.setattr("os.geteuid", lambda: 0)
    if sudo:
        with_sudo(monkeypatch)
    apt.install(package("curl", "1"))
    apt.publish("main", DEBIAN, package("curl", "2"))
    assert check_once().hint == f"{sudo}apt update; {sudo}apt upgrade"


@pytest.mark.system
def test_it_installs_everything_and_keeps_the_marks(apt, check):
    apt.install(*at("1", "libfix", "g++", "kernel"), package("app", "1", Depends="libfix"))
    apt.mark_auto("libfix")
    apt.publish("main", DEBIAN, package("g++", "2"), package("linux-2", "2"))
    apt.publish("security", SECURITY, package("libfix", "2"), package("kernel", "2", Depends="linux-2"))
    assert changes(apt, check().hint) == dict.fromkeys(["libfix", "g++", "kernel", "linux-2"], "2")
    assert check().updates == []


@pytest.mark.system
@pytest.mark.parametrize("users", [0, 4])  # with few, even full-upgrade keeps the library back
def test_a_removal_is_named_and_not_run(apt, check, users):
    apt.install(
        *at("1", "libdbclient", "curl"),
        package("mariadb-server", "1", Depends="libdbclient (= 1)"),
        *at("1", *(f"user{n}" for n in range(users)), Depends="libdbclient"),
    )
    apt.publish("security", SECURITY, *at("2", "libdbclient", "curl"))
    hint = check().hint
    assert "libdbclient [security]: would REMOVE mariadb-server" in comments(hint)
    assert changes(apt, hint) == {"curl": "2"}
    assert runnable(check().hint) == ""
    assert changes(apt, offered_commands(hint)) == {"libdbclient": "2", "mariadb-server": None}


def replacing(apt, *installed, removes="old"):
    apt.install(package("camera", "1", Priority="required"), *at("1", "old", "curl", *installed))
    camera = package("camera", "2", Conflicts=removes, Replaces=removes, Priority="required")
    apt.publish("main", DEBIAN, camera)
    apt.publish("security", SECURITY, package("curl", "2"))


@pytest.mark.system
def test_a_full_upgrade_is_offered_with_what_it_removes(apt, check_once):
    replacing(apt, "proxmox-backup-client")
    hint = check_once().hint
    assert "camera: would REMOVE old" in comments(hint)
    assert changes(apt, hint) == {"curl": "2"}
    assert changes(apt, offered_commands(hint)) == {"camera": "2", "old": None}


@pytest.mark.system
def test_proxmox_keeps_its_full_upgrade_and_is_told_the_removals(apt, check):
    replacing(apt, "proxmox-ve")
    hint = check().hint
    assert "REMOVE old" in comments(hint)
    assert changes(apt, hint) == {"curl": "2", "camera": "2", "old": None}
    apt.publish("main", DEBIAN, package("camera", "3"))
    hint = check(refresh="always").hint
    assert "full-upgrade" in hint and not comments(hint)
    assert changes(apt, hint) == {"camera": "3"}


@pytest.mark.system
def test_proxmox_itself_is_never_removed(apt, check_once):
    replacing(apt, "proxmox-ve", removes="proxmox-ve")
    hint = check_once().hint
    assert "REMOVE proxmox-ve" in comments(hint)
    assert changes(apt, hint) == {"curl": "2"}


@pytest.mark.system
def test_a_source_that_now_answers_401_stops_no_other(apt, check_once):
    apt.install(*at("1", "curl", "vim", "paid"))
    apt.publish("main", DEBIAN, package("vim", "2"))
    apt.publish("security", SECURITY, package("curl", "2"))

    with WebServer(apt.serve) as server:
        apt.publish("enterprise", VENDOR, package("paid", "2"), url=server.url)
        apt.run("apt-get", "update")
        server.respond = lambda _: Reply(401, "no")
        result = check_once()
        assert "401" in result.error and "paid" in result.by_name
        assert changes(apt, result.hint, failing=True) == {"curl": "2", "vim": "2"}


@pytest.mark.system
def test_a_cdrom_line_stops_nothing(apt, check_once):
    apt.install(package("curl", "1"))
    apt.publish("security", SECURITY, package("curl", "2"))
    apt.configure('Acquire::cdrom::AutoDetect "false";')
    apt.add_source("dvd", "deb cdrom:[Debian GNU/Linux 12 DVD]/ bookworm main")
    result = check_once()
    assert "cdrom" in result.error
    assert changes(apt, result.hint, failing=True) == {"curl": "2"}


@pytest.mark.system
@pytest.mark.parametrize("fault", ["download", "script"])
def test_a_failing_package_stops_no_security_fix(apt, check_once, fault):
    apt.install(*at("1", "agent", "zlib"))
    apt.publish("vendor", VENDOR, package("agent", "2", Preinst="exit 1"))
    apt.publish("security", SECURITY, package("zlib", "2"))
    if fault == "download":
        next(apt.repos.glob("vendor/pool/*")).unlink()
    assert changes(apt, check_once().hint, failing=True) == {"zlib": "2"}


@pytest.mark.system
def test_held_and_pinned_fixes_are_left_with_commands_that_install_them(apt, check_once):
    apt.identify(DEBIAN_12)
    apt.install(
        package("db", "1", **HELD), *at("1", "libssl3", "vim"), package("ssl", "1", Depends="libssl3")
    )
    apt.mark_auto("libssl3")
    apt.publish("main", DEBIAN, package("vim", "2"))
    fixes = [*at("2", "db", "libssl3"), package("ssl", "2", Depends="libssl3 (= 2)")]
    apt.publish("security", SECURITY, *fixes)
    apt.pin("libssl3 ssl", "release l=Debian-Security", -1)
    hint = check_once().hint
    assert "db [security]: held" in hint and "libssl3 [security], ssl [security]: a pin" in hint
    assert changes(apt, hint) == {"vim": "2"}
    apt.paste(offered_commands(hint))
    assert check_once().updates == []


@pytest.mark.system
def test_a_fix_does_not_wait_for_phasing(apt, check):
    apt.configure('APT::Get::Never-Include-Phased-Updates "true";')
    apt.install(*at("1", "fix", "lib", "slow"))
    apt.publish("main", DEBIAN, *at("2", "lib", "slow", Phased_Update_Percentage=10))
    apt.publish("security", SECURITY, package("fix", "2", Depends="lib (>= 2)"))
    hint = check().hint
    assert "slow: phasing" in comments(hint) and "lib" not in comments(hint)
    assert changes(apt, hint) == {"fix": "2", "lib": "2"}
    assert changes(apt, offered_commands(hint)) == {"slow": "2"}


@pytest.mark.system
def test_nothing_drags_an_ignored_package_along(apt, check):
    def family(version):
        return [
            package("server", version, Source="db", Depends=f"libdb (= {version})"),
            *at(version, "libdb", "db-doc", Source="db"),
            package("app", version, Depends="server"),
        ]

    apt.install(*family("1"), package("vim", "1"))
    apt.mark_auto("server", "libdb")
    apt.publish("main", DEBIAN, package("vim", "2"))
    apt.publish("security", SECURITY, *family("2"))
    hint = check(ignore=["server"]).hint
    assert "libdb [security]: tied to a package that is ignored" in comments(hint)
    assert changes(apt, hint) == dict.fromkeys(["db-doc", "app", "vim"], "2")
    assert runnable(check(ignore=["server"]).hint) == ""


@pytest.mark.system
@pytest.mark.parametrize(
    "setting",
    [
        'APT::Get::AutomaticRemove "true";',
        'Binary::apt::APT::Get::AutomaticRemove "1";',
        'APT::Ignore-Hold "true";',
        'APT::Get::Assume-Yes "true"; APT::Get::Allow-Downgrades "true";',
        'APT::Get::Download-Only "true"; quiet "2";',
    ],
)
def test_the_hosts_settings_make_it_do_nothing_else(apt, check_once, setting):
    apt.install(*at("1", "curl", "vim", "unused"), package("db", "1", **HELD), package("down", "2"))
    apt.mark_auto("unused")
    apt.publish("main", DEBIAN, *at("2", "vim", "db"), package("down", "1"))
    apt.publish("security", SECURITY, package("curl", "2"))
    apt.pin("down", "version 1", 1001)
    apt.configure(setting)
    hint = check_once().hint
    assert "down [a pin would downgrade it]" in comments(hint)
    assert changes(apt, hint) == {"curl": "2", "vim": "2"}


def test_an_upgrade_to_the_next_release_is_not_run(apt, check_once):
    apt.identify(DEBIAN_12)
    apt.install(package("base-files", "12"))
    apt.publish("stable", {**DEBIAN, "Codename": "trixie"}, package("base-files", "13"))
    hint = check_once().hint
    assert "Debian trixie" in comments(hint) and not runnable(hint)


@pytest.mark.system
@pytest.mark.parametrize("seed", range(12, 24))
def test_on_a_generated_system(apt, check_once, seed):
    draw = random.Random(seed)
    names = [f"p{number}" for number in range(14)]

    def some(count):
        return draw.sample(names, count)

    needs = {
        name: draw.choice(names[:index]) for index, name in enumerate(names) if index and draw.random() < 0.5
    }
    strict, fixes, regular, held, ignored = some(8), some(6), some(8), some(1), some(seed % 3)
    lower, barred, clashing = some(3)
    if seed % 6 == 0:  # nothing stands in the way
        held, clashing, barred, regular = [], None, "absent", names

    def build(name, version):
        fields = {"Source": f"s{names.index(name) // 3}"}
        if name in needs:
            fields["Depends"] = needs[name] + (f" (= {version})" if name in strict else "")
        if (name, version) == (clashing, "2"):
            fields["Conflicts"] = "bystander"
        return package(name, version, **fields)

    apt.identify(DEBIAN_12)
    apt.install(*({**build(n, "1"), **(HELD if n in held else {})} for n in names), package("bystander", "1"))
    apt.mark_auto(*some(6))
    apt.publish("main", DEBIAN, *(build(name, "2") for name in regular), package(lower, "0"))
    apt.publish("security", SECURITY, *(build(name, "2") for name in fixes))
    apt.pin(barred, "version 2", -1)
    if seed % 2:
        apt.pin(lower, "version 0", 1001)
        apt.configure('APT::Get::AutomaticRemove "true";')
    if seed % 5 == 4 and apt.run("apt-get", "--version").stdout.startswith("apt 3"):
        apt.configure('Binary::apt::APT::Solver "3.0";')
    result = check_once(ignore=ignored)
    assert not result.errors
    left = set(re.findall(r"\bp\d+", " ".join(re.findall(r"^# Left out (.*?): ", result.hint, re.M))))
    covered = result.by_name.keys() - left - set(ignored)
    assert changes(apt, result.hint) == dict.fromkeys(covered, "2")
    after = check_once(ignore=ignored)
    assert after.by_name.keys() == result.by_name.keys() - covered
    assert runnable(after.hint) == ""


@pytest.mark.system
def test_a_wrapper_that_refuses_options_as_on_linux_mint_is_passed_by(apt, check, tmp_path, monkeypatch):
    script = '#!/bin/sh\ncase $1 in -*) echo "usage: apt command"; exit 1;; esac\nexec /usr/bin/apt "$@"\n'
    write(tmp_path, "local/apt", script).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "local"), prepend=":")
    apt.install(*at("1", "curl", "kernel", "stuck"))
    apt.publish("main", DEBIAN, package("curl", "2"), package("stuck", "2", Depends="nothing"))
    apt.publish("security", SECURITY, package("kernel", "2", Depends="linux-2"), package("linux-2", "2"))
    result = check()
    assert not result.errors
    assert changes(apt, result.hint) == dict.fromkeys(["curl", "kernel", "linux-2"], "2")
    assert "stuck : Depends: nothing" in apt.paste(offered_commands(result.hint)).stdout


def test_planning_installs_and_marks_nothing_whatever_the_host_has_set(apt, check_once, tmp_path):
    ran = tmp_path / "ran"
    write(tmp_path, "dpkg", f'#!/bin/sh\ncase "$*" in *--status-fd*) touch {ran};; esac\n').chmod(0o755)
    settings = 'Get::Assume-Yes "1"; Get::Assume-No "0"; Get::Print-URIs "0"; Get::Show-Versions "1";'
    apt.configure(f'Dir::Bin::dpkg "{tmp_path}/dpkg"; quiet "2"; Binary::apt::APT {{ {settings} }};')
    apt.install(*at("1", "curl", "stuck"), package("phased", "1"))
    apt.mark_auto("curl", "phased")
    apt.publish("main", DEBIAN, package("stuck", "2", Depends="nothing"), package("phased", "2"))
    apt.publish("security", SECURITY, package("curl", "2"))
    before = snapshot(apt.root)
    result = check_once()
    assert {u.name: u.phasing for u in result.updates} == {"curl": None, "phased": None, "stuck": "kept back"}
    assert "install --only-upgrade --mark-auto curl" in result.hint
    assert snapshot(apt.root) == before and not ran.exists()
