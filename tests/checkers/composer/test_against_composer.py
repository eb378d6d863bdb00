"""Beside the real Composer, on generated projects. Every hint is run."""

import json
import random
import subprocess

import pytest

from checkers.toolkit import composer_versions as versions
from tests.lab.composer import composer, installed_in, write_project
from tests.lab.projects import cves, run_hint
from tests.lab.tools import need


def test_constraints_are_read_as_composer_reads_them():
    need("composer")
    chance = random.Random(2)

    def numbers(most=4):
        return ".".join(str(chance.randrange(3)) for _ in range(chance.randint(1, most)))

    def version():
        return numbers() + chance.choice(
            [""] * 6 + ["-alpha", "-beta1", "-b2", "-RC1", "-rc.2", "-p1", "+b5"]
        )

    def term():
        if chance.random() < 0.15:
            return f"{numbers(3)}.{chance.choice('*x')}"
        sign = chance.choice(["^", "~", ">=", ">= ", "<", "<=", "", "v", "=", "!=", ">"])
        return sign + version() + chance.choice([""] * 9 + ["@beta"])

    def constraint():
        if chance.random() < 0.1:
            return f"{version()} - {version()}"
        return chance.choice(["{}", "{} || {}", "{}|{}", "{} {}", "{},{}|{}"]).format(term(), term(), term())

    cases = [(version(), constraint().replace("+b5", "")) for _ in range(3000)]
    code = "require 'Composer/Semver/autoload.php'; echo json_encode(array_map("
    code += "fn($c) => Composer\\Semver\\Semver::satisfies(...$c), json_decode(fgets(STDIN))));"
    theirs = json.loads(
        subprocess.check_output([need("php"), "-r", code], input=json.dumps(cases), text=True)
    )
    ours = [versions.accepts(text, versions.parse(version)) for version, text in cases]
    assert 500 < sum(theirs) < 2500
    assert [case for case, one, other in zip(cases, ours, theirs, strict=True) if one != other] == []


def generate(chance, packagist, app):
    """Installs twelve packages, and then publishes newer releases and advisories."""
    names = [f"lab/p{number}" for number in range(12)]
    ranges = ["^1.0", "^1.0", "~1.0.0", ">=1.0", "1.*", "^1.0 || ^2.0"]
    needs = {
        name: {other: chance.choice(ranges) for other in chance.sample(names[n + 1 :], min(2, 11 - n))}
        for n, name in enumerate(names)
    }
    for name in names:
        packagist.publish(name, "1.0.0", require=needs[name])
    required = {name: chance.choice([*ranges, "1.0.0"]) for name in names[:5]}
    write_project(app, require=required, config={"platform": {"php": "8.1.0"}})
    composer(app, "install")
    for name in names:
        for version in chance.sample(["1.0.1", "v1.0.10", "1.2.0", "1.3.0-beta1", "2.0.0", "3.0.0"], 3):
            php = {"php": chance.choice([">=7.4", "^8.0", ">=8.2"])}
            packagist.publish(name, version, require=needs[name] | php)
        if chance.random() < 0.4:
            packagist.advise(name, chance.choice(["<1.0.1", ">=1,<1.1|>=2,<2.1", "<2", ">1.0.0,<1.0.1", "*"]))


def agree_and_update(app, check):
    """What we list is what Composer lists, and the hint installs what a whole `composer update` would."""
    result, before = check(), installed_in(app)
    assert not result.errors
    outdated = json.loads(composer(app, "outdated", "--format=json"))["installed"]
    latest = {row["name"]: row["latest"] for row in outdated if row["latest"] != row["version"]}
    audit = json.loads(composer(app, "audit", "--format=json", ok=range(256)))["advisories"] or {}
    flaws = {
        n: {r["cve"] for r in (rows.values() if isinstance(rows, dict) else rows)}
        for n, rows in audit.items()
    }
    assert {u.name: cves(u) for u in result.updates if u.advisories} == flaws
    assert result.new.keys() - flaws.keys() <= latest.keys()
    required = json.loads((app / "composer.json").read_text())["require"]
    assert latest.keys() & required.keys() <= result.new.keys()
    for update in result.updates:
        if update.name in required and update.phasing and not update.advisories:
            assert update.new_version == latest[update.name]
    run_hint(result.hint)
    promised = {update.name: update.new_version for update in result.updates if not update.phasing}
    assert installed_in(app) == before | promised
    return result, promised


@pytest.mark.system
@pytest.mark.parametrize("seed", range(4))
def test_generated_project(packagist, app, check, seed):
    generate(random.Random(seed), packagist, app)
    _, promised = agree_and_update(app, check)
    assert promised
    composer(app, "update")
    flawed = packagist.advisories.keys()
    left = {name: version for name, version in installed_in(app).items() if name not in flawed}
    assert left == {name: promised.get(name, "1.0.0") for name in left}


@pytest.mark.system
def test_the_hint_moves_a_family_together_and_keeps_the_ignored_and_the_dev_packages_out(
    packagist, app, check
):
    def publish(version):
        packagist.publish("cms/recommended", version, require={"cms/core": "self.version"})
        for name in "cms/core", "lab/ignored", "lab/tests":
            packagist.publish(name, version)

    publish("1.0.0")
    required = {"cms/recommended": "^1.0", "lab/ignored": "^1.0"}
    write_project(app, require=required, **{"require-dev": {"lab/tests": "^1.0"}})
    composer(app, "install", "--no-dev")
    publish("1.0.5")
    packagist.advise("cms/core", "<1.0.2")
    run_hint(check(ignore=["lab/ignored"]).hint)
    assert installed_in(app) == {"cms/core": "1.0.5", "cms/recommended": "1.0.5", "lab/ignored": "1.0.0"}


@pytest.mark.system
def test_the_command_that_is_left_to_the_admin_works(packagist, app, check):
    packagist.publish("lab/a", "1.0.0", "2.0.0")
    composer(write_project(app, require={"lab/a": "^1.0"}), "install")
    packagist.advise("lab/a", "<2")
    reason, line = check().hint.splitlines()
    assert "held by composer.json" in reason
    run_hint(line.removeprefix("#"))
    assert installed_in(app) == {"lab/a": "2.0.0"} and not check().updates
