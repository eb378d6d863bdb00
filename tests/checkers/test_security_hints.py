"""What `agent run --security` prints for the system's packages, pasted into the real tools."""

import random

import pytest

from tests.lab import pacman, rpms
from tests.lab.apt import DEBIAN, DEBIAN_12, SECURITY, AptRoot, package
from tests.lab.checking import entry_of, run_agent
from tests.lab.hints import comments, runnable, without_sudo
from tests.lab.systems import left_commands, paste, stand_in

pytestmark = pytest.mark.system


def commands(name, folder, config="", **env):
    table = run_agent(folder, "run", "--only", name, "--security", config=config, **env).stdout
    print(table)
    return "\n".join(line.removeprefix("  ") for line in table.partition("To update:\n")[2].splitlines())


def ignoring(*names):
    return "".join(f'[[ignore]]\nname = "{name}"\n' for name in names)


@pytest.fixture
def apt(tmp_path, monkeypatch):
    without_sudo(monkeypatch)
    (root := AptRoot(tmp_path)).identify(DEBIAN_12)
    return root


def paste_apt(apt, folder, config=""):
    """The hint, and the packages that it changed."""
    before, hint = apt.state(), commands("apt", folder, config, APT_CONFIG=apt.config)
    assert "E: " not in apt.paste(hint).stderr and apt.run("apt-get", "check").returncode == 0
    after = apt.state()
    assert all(after[name][1:] == before[name][1:] for name in before)
    return hint, {name for name in after if after[name] != before.get(name)}


def test_apt_installs_the_fixes_and_only_what_they_need(apt, tmp_path):
    apt.install(*(package(name, "1") for name in ("fix", "needy", "needed", "regular", "skipped")))
    apt.publish("main", DEBIAN, package("needed", "2"), package("regular", "2"), package("new", "1"))
    needy = package("needy", "2", Depends="needed (>= 2), new")
    apt.publish("security", SECURITY, package("fix", "2"), package("skipped", "2"), needy)
    hint, changed = paste_apt(apt, tmp_path, ignoring("skipped"))
    assert changed == {"fix", "needy", "needed", "new"} and "regular" not in hint


@pytest.mark.parametrize("seed", range(4))
def test_apt_on_a_generated_system_installs_each_fix_or_says_why_not(apt, tmp_path, seed):
    draw, names = random.Random(seed), [f"p{number}" for number in range(12)]
    needs = {name: draw.choice(names[:at]) for at, name in enumerate(names) if at and draw.random() < 0.5}
    fixes, (held, clashing, ignored) = set(draw.sample(names, 5)), draw.sample(names, 3)

    def build(name, version):
        fields = {"Depends": f"{needs[name]} (>= {version})"} if name in needs else {}
        fields |= {"Conflicts": "bystander"} if (name, version) == (clashing, "2") else {}
        fields |= {"Status": "hold ok installed"} if (name, version) == (held, "1") and seed % 2 else {}
        return package(name, version, **fields)

    apt.install(*(build(name, "1") for name in names), package("bystander", "1"))
    apt.publish("main", DEBIAN, *(build(name, "2") for name in names if name not in fixes))
    apt.publish("security", SECURITY, *(build(name, "2") for name in fixes))
    hint, changed = paste_apt(apt, tmp_path, ignoring(ignored))
    needed = set(fixes)
    for name in reversed(names):
        needed |= {needs[name]} if name in needed & needs.keys() else set()
    assert changed <= needed - {ignored}
    assert all(
        f"{name} [security]" in comments(hint).replace("\n# ", " ") for name in fixes - changed - {ignored}
    )


@pytest.fixture(scope="module")
def world(system_test, tmp_path_factory):
    return rpms.world(tmp_path_factory.mktemp("rpms"))


@pytest.mark.parametrize("name", ["dnf", "zypper"])
def test_dnf_and_zypper_install_the_fixes_and_only_what_they_need(name, world, tmp_path):
    root, fixes = world.root.copy(tmp_path / "root"), ["current-5-1.noarch", "successor-2-1.noarch"]
    root.offer([world.files[fix] for fix in fixes], [rpms.Advisory("X-1", "security", "Low", fixes)])
    config = f'[{name}]\nroot = "{root.path}"\n{ignoring("hidden-fix")}'
    found, before = entry_of(name, tmp_path, config)["updates"], root.installed()
    free = {one["name"] for one in found if one["type"] == "security" and one.get("phasing") != "kept back"}
    paste(commands(name, tmp_path, config), tmp_path)
    assert {"webserver", "current"} <= free and (name == "zypper" or {"glibc", "successor"} <= free)
    new = {rpms.nevra(one)[0] for one in root.installed() - before}
    assert new == free - {"glibc.i686"} | {"python3.11"}  # which `current` needs
    assert not any(file.read_text().strip() for file in root.path.glob("etc/zypp/locks"))


def test_pacman_is_never_given_a_partial_upgrade(tmp_path, monkeypatch):
    root, _ = pacman.world(tmp_path)
    stand_in(monkeypatch, tmp_path, "arch-audit", stdout="glibc High\n")
    hint = commands("pacman", tmp_path, f'[pacman]\nroot = "{root.path}"')
    assert not runnable(hint) and "only with all other updates" in " ".join(hint.split("\n# "))
    assert left_commands(hint).endswith("-Syu")
