"""The real flatpak, with local remotes. Hints are pasted."""

import os
import shutil

import pytest

from checkers.flatpak import Flatpak
from tests.lab.checking import entry_of, make_checker
from tests.lab.flatpak import ARCH, PLATFORM, Remote, flatpak, flatpak_env
from tests.lab.hints import comments, paste, runnable, without_sudo
from tests.lab.systems import left_commands, serving, sh, signer, snapshot, write
from tests.lab.tools import free_port, need_root

APP = "org.lab.App"


@pytest.fixture
def host(tmp_path, monkeypatch):
    for name, value in flatpak_env(tmp_path).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("checkers.flatpak.inventory.homes", lambda: [tmp_path / "other"])
    without_sudo(monkeypatch)  # it would drop this environment
    return tmp_path


@pytest.fixture
def remote(system_test, host):
    need_root()
    remote = Remote(host / "lab")
    remote.runtime()
    remote.app(APP)
    flatpak("remote-add", "--no-gpg-verify", "lab", remote.folder)
    install(APP)
    return remote


def install(*refs, origin="lab", where="--system"):
    flatpak("install", where, "--noninteractive", origin, *refs)


def check(host, ignore=()):
    checker = make_checker(Flatpak, host / "cache")
    result = checker.check()
    result.hint = checker.hint([update for update in result.updates if update.name not in ignore])
    result.names = sorted(update.name for update in result.updates if update.type == "regular")
    return result


def native(*options):
    return sorted(flatpak("remote-ls", "--updates", "--columns=application", *options).split())


def run(hint):
    done = paste(hint)
    assert done.returncode == 0, done.stdout + done.stderr


def test_it_applies_only_once_something_is_installed(host, monkeypatch):
    monkeypatch.setenv("PATH", str(write(host, "bin/flatpak", "").parent))
    (host / "bin/flatpak").chmod(0o755)
    write(host, "system/repo/config", "")
    checker = make_checker(Flatpak, host / "cache")
    assert not checker.applies().value
    write(host, f"other/.local/share/flatpak/app/{APP}/current", "")
    assert checker.applies().value
    assert checker.check().not_checked == [f"{host}/other/.local/share/flatpak (another user's installation)"]


def test_it_lists_what_flatpak_lists_changes_nothing_and_one_paste_installs_all(host, remote):
    remote.runtime(name="org.lab.Writer.Locale", branch="stable")
    remote.app("org.lab.Writer", extension="Locale")
    write(host, "etc/installations.d/a.conf", f'# big\n[Installation "disk"]\nPath = {host}/disk\n')
    for where in "--user", "--installation=disk":
        flatpak("remote-add", where, "--no-gpg-verify", "lab", remote.folder)
        install("org.lab.Writer", where=where)
    assert (check(host).updates, check(host).errors) == ([], [])
    remote.runtime()
    remote.runtime(name="org.lab.Writer.Locale", branch="stable")
    remote.app("org.lab.Writer", extension="Locale")

    before = [snapshot(host / name) for name in ("system", "user", "disk", "home")]
    found = check(host)
    assert [snapshot(host / name) for name in ("system", "user", "disk", "home")] == before
    each = [name for where in ("--system", "--user", "--installation=disk") for name in native(where)]
    assert found.names == sorted(each) and found.names.count("org.lab.Writer") == 2
    run(found.hint)
    assert native("--all") == check(host).names == []


@pytest.mark.parametrize(
    "mask",
    [APP, "org.lab.*", "org.lab", f"app/{APP}", f"runtime/{APP}", f"{APP}//stable", f"{APP}//beta", "*//1"],
)
def test_masked_is_what_flatpak_would_not_update(host, remote, mask):
    remote.runtime()
    remote.app(APP)
    flatpak("mask", mask)
    found = check(host)
    run(found.hint)
    masked = sorted(update.name for update in found.updates if update.phasing == "masked")
    assert native() == masked
    flatpak("update", "--noninteractive")
    assert native() == masked


def test_an_ignored_runtime_does_not_come_along(host, remote):
    remote.runtime()
    remote.app(APP)
    hint = check(host, ignore=[PLATFORM]).hint
    assert runnable(hint) == "" and f"the ignored {PLATFORM}" in hint
    run(check(host, ignore=[APP]).hint)
    assert native() == [APP]


def test_a_runtime_past_its_end_is_listed_until_it_is_gone(host, remote):
    remote.runtime("--end-of-life=Old, and\nreplaced")
    for pending in [PLATFORM], []:
        found = check(host)
        [ended] = [update for update in found.updates if update.type == "distro"]
        assert (ended.name, ended.priority, found.names) == (PLATFORM, "high", pending)
        assert f"what runs on it: {APP}" in comments(found.hint)
        run(found.hint)
    flatpak("pin", f"runtime/{PLATFORM}")  # or it would go with the application
    flatpak("uninstall", "--noninteractive", APP)
    run(left_commands(check(host).hint) + " --assumeyes")
    assert check(host).updates == []


def test_a_renamed_application_is_not_replaced_unasked(host, remote):
    remote.app("org.lab.New")
    remote.app(APP, "--end-of-life-rebase=org.lab.New", "--end-of-life=renamed")
    found = check(host)
    assert runnable(found.hint) == "" and "org.lab.New" in {update.new_version for update in found.updates}
    run(left_commands(found.hint) + " --assumeyes")
    assert flatpak("list", "--app", "--columns=application").split() == ["org.lab.New"]


def test_a_dead_remote_hides_no_other_and_its_remedy_works(host, remote):
    other = Remote(host / "vendor")
    other.app("org.vendor.Tool")
    flatpak("remote-add", "--no-gpg-verify", "vendor", other.folder)
    install("org.vendor.Tool", origin="vendor")
    flatpak("remote-modify", f"--url=http://127.0.0.1:{free_port()}/", "--no-follow-redirect", "vendor")
    remote.app(APP)
    found = check(host)
    [error] = found.errors
    assert found.names == [APP] and "Cannot ask the remote vendor" in error
    run(error.split("`")[-2])
    found = check(host)
    assert (found.errors, found.not_checked) == ([], ["org.vendor.Tool (the remote vendor is disabled)"])


def test_a_remote_that_dies_is_not_answered_from_the_cache(host, remote):
    with serving(remote.folder) as web:
        flatpak("remote-modify", f"--url={web.url}", "lab")
        assert check(host).errors == []
        remote.app(APP)
        assert check(host).names == [APP]
    assert "Cannot ask the remote lab" in check(host).errors[0]


def test_what_no_remote_offers_is_not_checked(host, remote):
    remote.app("org.lab.Bundled")
    flatpak("build-bundle", remote.folder, host / "b.flatpak", "org.lab.Bundled", "stable")
    flatpak("install", "--noninteractive", "--bundle", host / "b.flatpak")
    shutil.rmtree(remote.folder / "refs/heads/app" / APP)
    flatpak("build-update-repo", remote.folder)
    found = check(host)
    assert (found.updates, found.errors) == ([], [])
    assert sorted(found.not_checked) == [
        f"{APP} (lab no longer offers it)",
        "org.lab.Bundled (it has no remote)",
    ]


def test_signatures_are_checked_with_the_installations_keys(host, remote):
    with signer(host / "gpg") as gpg:
        signed = Remote(host / "signed", "--gpg-sign=lab@example.com", f"--gpg-homedir={host / 'gpg'}")
        signed.app("org.lab.Signed")
        sh(*gpg, "--output", host / "key", "--export")
        flatpak("remote-add", "--no-enumerate", f"--gpg-import={host / 'key'}", "signed", signed.folder)
        install(f"app/org.lab.Signed/{ARCH}/stable", origin="signed")
        signed.app("org.lab.Signed")
    assert [update["name"] for update in entry_of("flatpak", host)["updates"]] == ["org.lab.Signed"]
    Remote(signed.folder).app("org.lab.Signed")
    assert "Cannot ask the remote signed" in entry_of("flatpak", host)["error"]


def test_an_installation_without_its_settings_is_an_error(host, remote):
    os.remove(host / "system/repo/config")
    assert f"Cannot read {host}/system" in check(host).errors[0]
