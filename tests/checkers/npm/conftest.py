import os
from types import SimpleNamespace

import pytest

from checkers.npm import Npm
from tests.lab.checking import make_checker
from tests.lab.hints import paste, without_sudo
from tests.lab.npm import Registry, isolated_env, put, write_package
from tests.lab.tools import need


class Host:
    """A home, a prefix and a project, with a registry of their own as npm's global setting."""

    def __init__(self, folder, registry):
        self.folder, self.registry = folder, registry
        self.home, self.app, self.prefix = folder / "home", folder / "app", folder / "prefix"
        self.homes = [self.home]

    def project(self, installed, npmrc=None, **manifest):
        """Every installed package is a dependency with a caret range, unless `dependencies` is given."""
        manifest.setdefault("dependencies", {name: f"^{version}" for name, version in installed.items()})
        write_package(self.app, name="app", **manifest)
        for name, version in installed.items():
            put(self.app, name, version)
        if npmrc:
            (self.app / ".npmrc").write_text(npmrc)

    def checker(self, **settings):
        settings.setdefault("projects", [str(self.app)] if self.app.exists() else [])
        return make_checker(Npm, self.folder / "cache", **settings)

    def check(self, ignore=(), **settings):
        checker = self.checker(**settings)
        result = checker.check()
        return SimpleNamespace(
            **vars(result),
            rows={(each.name, each.current_version, each.new_version) for each in result.updates},
            by_name={each.name: each for each in result.updates},
            error=" ".join(result.errors),
            hint=checker.hint([each for each in result.updates if each.name not in ignore]),
        )

    def paste(self, hint):
        done = paste(hint)
        # A step that fails stops no other, so the exit status alone does not tell.
        assert done.returncode == 0 and "npm error" not in done.stderr, f"{hint}\n{done.stdout}{done.stderr}"


@pytest.fixture
def registry():
    with Registry() as server:
        yield server


@pytest.fixture
def host(tmp_path, registry, monkeypatch):
    need("npm")
    host = Host(tmp_path, registry)
    environment = {**isolated_env(host.home, registry), "npm_config_prefix": str(host.prefix)}
    for name in os.environ.keys() - environment.keys():
        monkeypatch.delenv(name)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("checkers.npm.inventory.prefixes.homes", lambda: host.homes)
    without_sudo(monkeypatch)  # it would drop this environment
    monkeypatch.setattr("checkers.toolkit.http.client.time", SimpleNamespace(sleep=lambda _: None))
    return host
