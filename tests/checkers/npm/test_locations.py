"""Where global packages are found, and what is said of the places that are passed over."""

import os
import pwd

import pytest

from checkers.npm.inventory import prefixes
from checkers.toolkit import files
from tests.lab.npm import Registry, npm, put, write_package
from tests.lab.tools import need_root


@pytest.fixture
def system(host, monkeypatch):
    """Stands for /, on a host whose node is in no prefix with packages."""
    root = host.folder / "system"
    monkeypatch.setattr(prefixes, "ROOT", root)
    monkeypatch.setattr(prefixes, "on_path", lambda _: None)
    monkeypatch.delenv("npm_config_prefix")
    return root


def install(prefix):
    put(prefix / "lib", "tool", "1.0.0")
    return prefix


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def sources(host):
    host.registry.publish("tool", "1.1.0")
    found = host.check()
    assert found.errors == []
    return [update.source for update in found.updates]


@pytest.mark.system
def test_nvm_in_the_home_of_a_service_account_is_checked_with_its_settings(host, monkeypatch):
    need_root()
    home = host.folder / "var/lib/service"
    prefix = install(home / ".nvm/versions/node/v20.0.0")
    account = pwd.struct_passwd(("service", "", 901, 901, "", str(home), "/usr/sbin/nologin"))
    monkeypatch.setattr(pwd, "getpwall", lambda: [account])
    monkeypatch.setattr(pwd, "getpwuid", {901: account}.__getitem__)
    monkeypatch.setattr(files, "_HOME_FOLDER", host.home)
    monkeypatch.setattr(prefixes, "homes", files.homes)
    with Registry() as its_own:
        its_own.publish("tool", "1.2.0")
        write(home / "etc/npmrc", f"registry={its_own.address}")
        write(home / ".npmrc", "globalconfig=${HOME}/etc/npmrc")
        monkeypatch.delenv("npm_config_globalconfig")
        for path in (home, *home.rglob("*")):
            os.chown(path, 901, 901)
        assert [(each.source, each.new_version) for each in host.check().updates] == [(str(prefix), "1.2.0")]


@pytest.mark.parametrize("name", [".", "node-v20-linux-x64", ".npm-prefix"])
def test_a_prefix_of_any_name_in_a_home_is_found_by_its_commands(host, name):
    prefix = install(host.home / name)
    assert sources(host) == []
    (prefix / "bin").mkdir()
    assert sources(host) == [str(prefix)]


@pytest.mark.parametrize(
    ("file", "line", "folder"),
    [
        (".bashrc", 'export NVM_DIR="$HOME/tools/nvm"  # loads nvm', "tools/nvm/versions/node/v20.0.0"),
        (".profile", "NPM_CONFIG_PREFIX=~/opt/npm; export NPM_CONFIG_PREFIX", "opt/npm"),
        (".zshrc", "export N_PREFIX=${HOME}/opt/n", "opt/n"),
    ],
)
def test_a_prefix_that_only_a_login_shell_knows_is_found(host, file, line, folder):
    prefix = install(host.home / folder)
    write(host.home / file, f"# {line}\n")
    assert sources(host) == []
    write(host.home / file, f"umask 022\n{line}\n")
    assert sources(host) == [str(prefix)]


@pytest.mark.parametrize(
    "folder", ["usr/local/node-v20", "opt/plesk/node/20", "opt/.nvm/versions/node/v20.0.0"]
)
def test_the_systems_other_usual_places_are_searched(host, system, folder):
    prefix = install(system / folder)
    assert sources(host) == [str(prefix)]


@pytest.mark.parametrize(
    ("file", "key"), [("etc/npmrc", "prefix"), ("etc/profile.d/npm.sh", "export NPM_CONFIG_PREFIX")]
)
def test_a_prefix_that_the_system_configures_is_found(host, system, file, key):
    prefix = install(host.folder / "data/npm")
    write(system / file, f"{key}={prefix}\n")
    assert sources(host) == [str(prefix)]


@pytest.mark.system
@pytest.mark.parametrize("setting", ["globalconfig", "userconfig", "PREFIX"])
def test_the_prefix_that_npm_itself_names_is_found(host, system, monkeypatch, setting):
    prefix = install(host.folder / "data/npm")
    if setting == "PREFIX":
        monkeypatch.setenv("PREFIX", str(prefix))
    else:
        write(host.folder / "rc", f"prefix={prefix}\nregistry={host.registry.address}")
        monkeypatch.setenv(f"npm_config_{setting}", str(host.folder / "rc"))
    assert sources(host) == [npm(host.folder, "prefix", "-g").strip()] == [str(prefix)]


def test_what_the_search_passes_over_is_said(host, system, monkeypatch):
    write(host.home / ".npmrc", "prefix=${UNSET}/npm")
    write(host.home / ".bashrc", 'export NVM_DIR="$TOOLS/nvm"')
    (yarn := system / "usr/local/share/.config/yarn/global/node_modules").mkdir(parents=True)
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    assert host.checker().applies().value
    assert host.check().not_checked == [
        f"{host.home}/.bashrc (its prefix uses a variable)",
        f"{host.home}/.npmrc (its prefix uses a variable)",
        "other users' homes (only root searches them)",
        f"{yarn} (global packages of Yarn)",
    ]


def test_a_pattern_with_too_many_choices_is_said_until_it_is_split(host):
    write_package(host.folder / "p7777")
    digits = "{0,1,2,3,4,5,6,7}"
    assert "Split it" in host.check(projects=[f"{host.folder}/p{digits * 4}"]).error
    assert host.check(projects=[f"{host.folder}/p77{digits * 2}"]).errors == []


def test_a_workspace_outside_its_project_is_an_error_until_it_is_listed(host, registry):
    host.project({}, workspaces=["../shared"])
    shared = write_package(host.folder / "shared", dependencies={"tool": "^1.0.0"})
    put(shared, "tool", "1.0.0")
    registry.publish("tool", "1.1.0")
    assert f"{shared} outside it. List that one" in host.check().error
    found = host.check(projects=[str(host.app), str(shared)])
    assert (found.errors, found.rows) == ([], {("tool", "1.0.0", "1.1.0")})


def test_a_pattern_without_a_project_is_an_error_until_it_is_corrected(host):
    host.project({})
    assert "Correct it in [npm] projects" in host.check(projects=[f"{host.app}/*"]).error
    assert host.check(projects=[f"{host.app}*"]).errors == []
