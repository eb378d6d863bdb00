"""The hint under `--security`, pasted with the real managers."""

import pytest

from checkers.toolkit.hints import SecurityFixes
from tests.lab.npm_project import Project


@pytest.mark.system
@pytest.mark.parametrize("manager", ["npm", "pnpm"])
def test_a_fix_brings_the_update_that_it_needs_and_no_other(host, registry, monkeypatch, manager):
    registry.publish("needed", "1.0.0")
    registry.publish("regular", "1.0.0")
    registry.publish("flawed", "1.0.0", dependencies={"needed": "^1.0.0"})
    project = Project(host.app, manager, registry, monkeypatch)
    project.install(dict.fromkeys(["flawed", "needed", "regular"], "^1.0.0"))
    registry.publish("needed", "1.1.0")
    registry.publish("regular", "1.1.0")
    registry.publish("flawed", "1.1.0", dependencies={"needed": "^1.1.0"})
    registry.advise("flawed", "<1.1.0")
    checker = host.checker()
    host.paste(checker.hint(SecurityFixes(checker.check().updates)))
    assert (project.version("flawed"), project.version("regular")) == ("1.1.0", "1.0.0")
