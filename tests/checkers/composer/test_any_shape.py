"""Whatever JSON a project or a repository holds, the check ends with a result."""

import json
import random

from tests.lab.composer import write_project
from tests.lab.web import Reply

ROUNDS = 60
ODD = [None, False, 1, "", "x\0", "http://[", [], [1], [[]], [{}], {}, {"a": {}}]


def spoiled(chance, data):
    """With one value somewhere replaced."""
    if not data or not isinstance(data, dict | list) or chance.random() < 0.1:
        return chance.choice(ODD)
    copy = data.copy()
    key = chance.choice(list(data) if isinstance(data, dict) else range(len(data)))
    copy[key] = spoiled(chance, data[key])
    return copy


def test_no_shape_crashes_the_check(packagist, app, check, monkeypatch):
    monkeypatch.setattr("checkers.composer.php.host_platform", lambda _: {})
    packagist.publish("lab/a", "1.0.0", "1.1.0", require={"php": "^8"}, abandoned=True)
    packagist.advise("lab/a", "<1.1")
    ours = {
        "type": "composer",
        "url": packagist.url,
        "only": ["lab/*"],
        "options": {"http": {"header": ["A: b"]}},
    }
    settings = {"platform": {"php": "8.1"}, "bearer": {packagist.url[7:]: "t"}, "vendor-dir": "vendor"}
    row = {"name": "lab/a", "version": "1.0.0", "require": {"lab/b": "*"}, "dist": {"url": "a://b"}}
    files = {
        "composer.json": {"require": {"lab/a": "^1"}, "repositories": [ours], "config": settings},
        "vendor/composer/installed.json": {"packages": [row], "dev": True},
    }
    write_project(app, {})
    chance, answer, outcomes = random.Random(1), packagist.respond, set()
    for _ in range(ROUNDS):
        target = chance.choice([*files, "/packages.json", "/p2/", "/api/"])
        for name, data in files.items():
            (app / name).write_text(json.dumps(spoiled(chance, data) if name == target else data))
        packagist.respond = lambda request, target=target: (
            Reply(200, json.dumps(spoiled(chance, answer(request).body)))
            if request.path.startswith(target)
            else answer(request)
        )
        outcomes.add(bool(check().errors))
    assert outcomes == {True, False}
