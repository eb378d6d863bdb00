"""Seeded projects with pins, peers, overrides, range styles and workspaces, updated by the real managers."""

import os
import random

import pytest

from checkers.npm import semver
from tests.lab.hints import runnable
from tests.lab.npm_project import Project

STYLES = ["^1.0.0", "^1.0.0", "~1.0.0", "1.0.0", "1.x", ">=1.0.0 <2"]
LEAVES, PARENTS = [f"leaf{number}" for number in range(4)], [f"parent{number}" for number in range(3)]
LATER = ["1.0.1", "1.1.0", "1.2.0", "2.0.0"]
SEEDS = range(*map(int, os.environ.get("NPM_SEEDS", "3").split("-")))


def generate(chance, registry, project):
    def styled(names, count):
        return {name: chance.choice(STYLES) for name in chance.sample(names, count)}

    needs = {name: styled(LEAVES + PARENTS[:index], 2) for index, name in enumerate(PARENTS)}
    for name in (*LEAVES, *PARENTS, "frame", "real"):
        registry.publish(name, "1.0.0", dependencies=needs.get(name, {}))
    registry.publish("plugin", "1.0.0", peerDependencies={"frame": chance.choice(STYLES)})
    own = styled(PARENTS, 2) | styled(LEAVES, 2) | styled(["frame", "plugin"], 2)
    dev = {name: own.pop(name) for name in chance.sample(sorted(own), 1)}
    forced = chance.choice(LEAVES)
    project.install(
        own | {"nick": f"npm:real@{chance.choice(STYLES)}"},
        devDependencies=dev,
        members={name: styled(LEAVES + PARENTS, 2) for name in "ab"[: chance.randrange(3)]},
        forced={forced: (own | dev).get(forced, "~1.0.0")} if chance.random() < 0.4 else None,
    )

    def raised(wanted):
        return semver.restyled(wanted, chance.choice(LATER[:3])) if chance.random() < 0.5 else wanted

    for name in (*LEAVES, "frame", "real"):
        registry.publish(name, *LATER)
    for name in PARENTS:
        for version in LATER:
            needs[name] = {key: raised(wanted) for key, wanted in needs[name].items()}
            registry.publish(name, version, dependencies=needs[name])
    for version in LATER[: chance.randrange(5)]:
        registry.publish("plugin", version, peerDependencies={"frame": raised("^1.0.0")})
    for name in chance.sample([*LEAVES, *PARENTS, "frame", "real"], 3):
        registry.advise(name, f"<{chance.choice(LATER)}")


def declared(project):
    return {
        (folder, section, key): text.removeprefix("npm:real@")
        for folder, manifest in project.manifests().items()
        for section in ("dependencies", "devDependencies")
        for key, text in manifest.get(section, {}).items()
    }


@pytest.mark.system
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("manager", os.environ.get("NPM_MANAGERS", "npm").split(","))
def test_the_hint_clears_what_it_covers_and_changes_only_what_a_fix_needs(
    host, registry, monkeypatch, manager, seed
):
    project = Project(host.app, manager, registry, monkeypatch)
    generate(random.Random(seed), registry, project)
    found, before = host.check(), declared(project)
    host.paste(found.hint)
    left, after = host.check(), declared(project)
    project.install_from_lockfile()
    assert (host.check().rows, left.errors) == (left.rows, [])
    for update in left.updates:
        if (update.type == "security" or update.priority == "normal") and update in found.updates:
            assert f"# Not {update.name} {update.new_version} " in found.hint, f"{update}\n{found.hint}"
    if "security" not in {update.type for update in found.updates}:
        assert not runnable(left.hint)
    fixes = " ".join(f"{each.name} {each.phasing}" for each in found.updates if each.type == "security")
    assert after.keys() == before.keys()
    for place in (place for place in before if before[place] != after[place]):
        assert place[2].replace("nick", "real") in fixes or "more" in fixes
        assert after[place][0] == before[place][0].replace(">", "^") or before[place][0].isdigit()
        assert bool(semver.parse(after[place])) == bool(semver.parse(before[place]))
