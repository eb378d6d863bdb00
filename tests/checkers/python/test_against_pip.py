"""Beside the real pip, pip-audit, pipx and uv. Every hint is run."""

import json
import random
import sys

import pytest
from packaging.utils import canonicalize_name

from tests.lab.projects import cves, run_hint
from tests.lab.pypi import installed_in, make_venv, pip, pip_audit, run

pytestmark = pytest.mark.system


def generate(chance, index, venv):
    """Installs twelve packages, and then publishes newer releases and advisories."""
    names = [f"lab-p{number}" for number in range(12)]
    ranges = ["", ">=1.0", "<2", "~=1.0.0", "!=1.2.0", "<1.0.1; python_version < '3'"]
    needs = {
        name: [other + chance.choice(ranges) for other in chance.sample(names[n + 1 :], min(2, 11 - n))]
        for n, name in enumerate(names)
    }
    for name in names:
        index.publish(name, "1.0.0", requires=needs[name])
    pip(make_venv(venv), "install", *names)
    index.speaks_json = chance.random() < 0.5
    unfit = [{}, {}, {}, {"yanked": "broken"}, {"python": ">=4"}, {"tag": "cp27-cp27m-win32"}]
    for name in names:
        for version in chance.sample(["1.0.1", "1.0.10", "1.2.0", "1.3.0rc1", "2.0.0", "1.0.0.post1"], 3):
            index.publish(name, version, requires=needs[name], **chance.choice(unfit))
        if chance.random() < 0.4:
            index.advise(name, *chance.choice([("<1.0.1", "1.0.1"), ("<2", "2.0.0"), (">1.2",), (">0",)]))


def agree_and_update(venv, index, check):
    result, before = check(), installed_in(venv)
    assert not result.errors
    outdated = json.loads(pip(venv, "list", "--outdated", "--format=json"))
    latest = {canonicalize_name(row["name"]): row["latest_version"] for row in outdated}
    flaws = pip_audit(venv, index)
    assert {update.name: cves(update) for update in result.updates if update.advisories} == flaws
    assert result.new.keys() - flaws.keys() <= latest.keys()
    run_hint(result.hint)
    promised = {update.name: update.new_version for update in result.updates if not update.phasing}
    assert installed_in(venv).items() >= promised.items()
    pip(venv, "check")
    return result, before, promised, latest


@pytest.mark.parametrize("seed", range(2))
def test_generated_environment(index, venv, check, seed):
    generate(random.Random(seed), index, venv)
    _, before, promised, latest = agree_and_update(venv, index, check)
    assert promised and installed_in(venv) == before | promised
    # With no range in the way and no flaw to avoid, what we offer is pip's latest.
    index.flaws.clear()
    for metadata in venv.glob("lib/*/*/*/METADATA"):
        metadata.write_text(metadata.read_text().replace("Requires-Dist", "Comment"))
    (venv.parent / "requirements.txt").write_text("".join(f"{name}<99\n" for name in before))
    now = installed_in(venv)
    assert check().new == {name: version for name, version in latest.items() if version != now[name]}


def test_the_hint_keeps_to_the_requirements_and_to_what_is_ignored(index, venv, check):
    names = ["pinned", "ranged", "ignored", "flawed", "major"]
    for name in names:
        index.publish(name, "1.0")
    pip(make_venv(venv), "install", *names)
    for name in names:
        index.publish(name, "2.0", *["1.1"] * (name != "major"))
    index.advise("flawed", "<1.1", "1.1"), index.advise("major", "<2", "2.0")
    (venv.parent / "requirements.txt").write_text("pinned==1.0\nranged<3\n")
    run_hint(check(ignore=["ignored"]).hint)
    assert installed_in(venv) == dict.fromkeys(names, "1.0") | {"ranged": "2.0", "flawed": "1.1"}
    run_hint(check().hint.splitlines()[1].removeprefix("#"))
    assert installed_in(venv)["major"] == "2.0"


@pytest.mark.parametrize("manager", ["pipx", "uv tool", "uv venv"])
def test_the_hint_uses_what_manages_the_environment(index, tmp_path, check, manager, monkeypatch):
    index.publish("lab-tool", "1.0", requires=["inner"]), index.publish("inner", "1.0")
    home = tmp_path / "home/.local/share"
    if manager == "pipx":
        venv = home / "pipx/venvs/lab-tool"
        monkeypatch.setenv("PIPX_DEFAULT_BACKEND", "pip")
        run(sys.executable, "-m", "venv", home / "pipx/shared")  # or pipx would ask the index for pip
        run("pipx", "install", "lab-tool")
    elif manager == "uv tool":
        venv = home / "uv/tools/lab-tool"
        run("uv", "tool", "install", "lab-tool")
    else:
        run("uv", "venv", venv := tmp_path / "app/.venv")
        run("uv", "pip", "install", f"--python={venv}", "lab-tool")
    index.publish("lab-tool", "1.1", "2.0", requires=["inner"]), index.publish("inner", "1.1")
    result = check(environments=[str(venv)])
    run_hint(result.hint)
    expected = {"lab-tool": "1.1" if manager == "uv venv" else "2.0", "inner": "1.1"}
    assert result.new == installed_in(venv) == expected


def test_a_lock_is_left_to_its_tool_and_that_command_works(index, venv, check):
    index.publish("lab-a", "1.0")
    project = (
        '[project]\nname = "app"\nversion = "1"\nrequires-python = ">=3.10"\ndependencies = ["lab-a<3"]\n'
    )
    (venv.parent / "pyproject.toml").write_text(project)
    run("uv", "sync", f"--project={venv.parent}")
    index.publish("lab-a", "2.0", "3.0")
    result = check()
    reason, line = result.hint.splitlines()
    assert "lock file" in reason and line.startswith("#")
    run_hint(line.removeprefix("#"))
    run("uv", "sync", f"--project={venv.parent}")
    assert result.new == installed_in(venv) == {"lab-a": "2.0"}
