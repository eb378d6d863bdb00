"""Machines that all differ and change each day, with the packages of `large_feeds`."""

import random

from tests.lab.flaws import ALPINE, DEBIAN, apt, deb, inventory
from tests.lab.fleet import checker, report, update
from tests.lab.large_feeds import MODULES, PACKAGES, STEPS, alpine_version, debian_version, npm_version


def _steps(pick, names, behind, day):
    """The share `behind` lacks some releases. Each day a few of those are patched, and others fall behind."""
    lags = [pick.randint(1, 3) for _ in names]
    start, count = day * 3, int(len(names) * behind)
    late = set(pick.sample(range(len(names)), len(names))[start : start + count])
    return {name: STEPS - lags[place] * (place in late) for place, name in enumerate(names)}


def _system(pick, day):
    """600 packages, two of each source, and a kernel. About 30 have an update."""
    steps = _steps(pick, [*PACKAGES[:200], *pick.sample(PACKAGES[200:], 100)], 0.05, day)
    kernel, newest = debian_version("linux", STEPS - pick.randint(1, 3)), debian_version("linux", STEPS)
    installed = [("linux-image-6.1.0-9-amd64", kernel, "linux", "", "kernel,running")]
    updates = [deb("linux-image-amd64", kernel, newest, "linux", type="security")]
    for source, step in steps.items():
        versions = debian_version(source, step), debian_version(source, STEPS)
        for name in source, f"{source}-common":
            installed.append((name, versions[0], source, "", ""))
            if step < STEPS:
                updates.append(deb(name, *versions, source, type="security", source="bookworm-security"))
    hint = f"apt update; apt install --only-upgrade --mark-auto {' '.join(one['name'] for one in updates)}"
    return apt(*updates, installed=installed, update_hint=hint)


def _containers(pick, number):
    """Three of 150 packages, each with an image of its own. Every second one has thousands of flaws."""
    updates, inventories = [], []
    for place, name in enumerate(("app", "db", "cache")):
        system, ecosystem, version = (
            (ALPINE, "apk", alpine_version) if place == 2 else (DEBIAN, "deb", debian_version)
        )
        step = STEPS - pick.randint(1, 4) if (number + place) % 2 else STEPS
        names = [*PACKAGES[:100], *pick.sample(PACKAGES[100:], 50)]
        packages = ((one, version(one, step)) for one in names)
        inventories.append(inventory(ecosystem, *packages, sources=[name], system=system))
        if step < STEPS:
            updates.append(update(name, f"sha256:{number:012x}", f"sha256:{place:012x}", type="image"))
    return checker(*updates, name="docker", inventory=inventories)


def _project(pick, day):
    """800 packages, of which 16 have an update."""
    steps = _steps(pick, pick.sample(MODULES, 800), 0.02, day)
    own = {"source": "/srv/shop", "ecosystem": "npm"}
    updates = (
        update(name, npm_version(name, step), npm_version(name, STEPS), **own)
        for name, step in steps.items()
        if step < STEPS
    )
    packages = ((name, npm_version(name, step)) for name, step in steps.items())
    return checker(*updates, name="npm", inventory=[inventory("npm", *packages, sources=["/srv/shop"])])


def machine_report(number, day, time):
    pick = random.Random(number)
    checkers = _system(pick, day), _containers(pick, number), _project(pick, day)
    tags = ["prod" if number % 3 else "staging"]
    return report(*checkers, hostname=f"web-{number}", timestamp=time, system=DEBIAN, tags=tags)
