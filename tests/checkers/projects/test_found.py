"""Found projects in the report of the real `agent` command."""

import json
import os

import pytest

from tests.lab.checking import run_agent
from tests.lab.composer import write_project
from tests.lab.npm import Registry, put, write_package
from tests.lab.pypi import write_venv
from tests.lab.receiver import OtherReceiver
from tests.lab.systemd_software import released_install
from tests.lab.wordpress import add_plugin, make_core, write


@pytest.fixture
def registry():
    with Registry() as server:
        server.publish("left", "1.0.0", "1.1.0")
        yield server


@pytest.fixture
def shop(tmp_path, registry):
    app = write_package(tmp_path / "srv/shop", dependencies={"left": "^1.0.0", "@ours/kit": "^2.0.0"})
    put(app, "left", "1.0.0"), put(app, "@ours/kit", "2.0.0")
    registry.publish("@ours/kit", "2.0.0")
    (app / ".npmrc").write_text(f"@ours:registry={registry.url}/private/\n")
    return app


@pytest.fixture
def report(tmp_path, registry):
    def run(top="", npm="", only="npm"):
        config = f'search = ["{tmp_path}/srv"]\n{top}\n[npm]\nglobal = false\n{npm}\n'
        config += f'[wordpress]\nsites = ["{tmp_path}/named"]\napi_url = "{registry.url}"\n'
        arguments = ["run", "--format", "json", *(["--only", only] if only else [])]
        env = {"npm_config_registry": registry.url, "HOME": tmp_path, "no_proxy": "127.0.0.1"}
        done = run_agent(tmp_path, *arguments, config=config, **env)
        return {entry["name"]: entry for entry in json.loads(done.stdout)["checkers"]}

    return run


def test_a_found_project_is_inventoried_and_a_broken_one_is_unseen(shop, report, registry):
    broken = shop.with_name("broken")
    (broken / "node_modules").mkdir(parents=True)
    os.mkfifo(broken / "package.json")
    entry = report()["npm"]
    lines = "@ours/kit\t2.0.0\t\t\tforeign\nleft\t1.0.0"
    assert entry["inventory"] == [{"ecosystem": "npm", "sources": [str(shop)], "packages": lines}]
    assert (entry["found"], entry["updates"], entry.get("error")) == ([str(shop)], [], None)
    assert [place.partition(":")[0] for place in entry["not_inventoried"]] == [
        f"{broken} (Cannot read {broken}/package.json"
    ]
    assert f"1 project found but not checked for updates: {shop} (set check_found = true" in entry["summary"]
    assert registry.requests == []


@pytest.mark.system
@pytest.mark.parametrize("how", ["check_found", "projects"])
def test_either_line_of_the_summary_gets_it_checked(shop, report, how):
    (shop / ".npmrc").unlink()
    entry = report("check_found = true") if how == "check_found" else report(npm=f'projects = ["{shop}"]')
    assert [(u["name"], u["source"]) for u in entry["npm"]["updates"]] == [("left", str(shop))]
    assert "found" not in entry["npm"] and len(entry["npm"]["inventory"]) == 1


@pytest.mark.system
def test_found_projects_alone_do_not_make_a_host_green(shop, report):
    entries = report('checkers = ["npm"]', only=None)
    assert "No checker applies" in entries["agent"]["error"] and "error" not in entries["npm"]


@pytest.mark.system
def test_without_inventories_nothing_is_searched(shop, report):
    assert "does not apply" in report("inventory = false")["npm"]["error"]


@pytest.mark.system
def test_a_site_outside_wordpress_own_places_is_only_inventoried(tmp_path, report, registry):
    site = make_core(tmp_path / "srv/blog", "6.2")
    write(site / "wp-config.php", "<?php")
    add_plugin(site / "wp-content", "akismet")
    entry = report(only="wordpress")["wordpress"]
    assert entry["found"] == [str(site)] and registry.requests == []
    assert [one["ecosystem"] for one in entry["inventory"]] == ["wordpress-core", "wordpress-plugin"]


@pytest.mark.system
def test_the_first_releases_receiver_takes_found_projects_of_every_kind(tmp_path, shop, monkeypatch):
    write_project(shop, {"laravel/framework": "v8.4.0"})
    write_venv(shop / ".venv", {"Django": "3.2"})
    config = f'search = ["{shop}"]\ncheckers = ["npm", "composer", "python"]\n[npm]\nglobal = false\n'
    monkeypatch.setenv("PYTHONPATH", str(released_install()))
    with OtherReceiver(tmp_path) as receiver:
        assert receiver.run("--version").split()[-1] == "0.1.0"
        config += f'[server]\nurl = "{receiver.url}"'
        run_agent(tmp_path, "run", config=config, UPDATE_AGENT_TOKEN=receiver.token(), PYTHONPATH="")
        [machine] = receiver.machines()
        stored = receiver.get(f"/api/v1/machines/{machine['id']}")["report"]["checkers"]
    named = {entry["name"] for entry in stored if "found but not checked for updates" in entry["summary"]}
    assert named == {"npm", "composer", "python"}
