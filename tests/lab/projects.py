"""What the tests of the Composer and Python checkers share."""

import os
from types import SimpleNamespace

from tests.lab.checking import make_checker
from tests.lab.hints import paste, without_sudo


def use_environment(monkeypatch, environment):
    for name in os.environ.keys() - environment.keys():
        monkeypatch.delenv(name)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    without_sudo(monkeypatch)  # it would drop this environment
    monkeypatch.setattr("checkers.toolkit.http.client.time", SimpleNamespace(sleep=lambda _: None))


def checked(kind, cache, ignore=(), **settings):
    checker = make_checker(kind, cache, **settings)
    result = checker.check()
    return SimpleNamespace(
        **vars(result),
        rows={u.name: (u.new_version, u.type, u.priority, u.phasing) for u in result.updates},
        by_name={update.name: update for update in result.updates},
        new={update.name: update.new_version for update in result.updates},
        lines=[line.split("\t") for one in result.inventory for line in one.packages.split("\n")],
        error=" ".join(result.errors),
        hint=checker.hint([update for update in result.updates if update.name not in ignore]),
    )


def run_hint(hint):
    """Each step must succeed."""
    done = paste(f"set -e\n{hint}")
    assert done.returncode == 0, f"{hint}\n{done.stdout}{done.stderr}"


def cves(update):
    return {id for id in update.advisories or () if id.startswith("CVE-")}
