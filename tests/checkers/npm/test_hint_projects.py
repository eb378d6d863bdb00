"""A project's hint, pasted with the real npm, pnpm and Yarn."""

import pytest

from tests.lab.hints import comments, paste, runnable
from tests.lab.npm_project import MANAGERS, Project
from tests.lab.tools import need

every_manager = pytest.mark.parametrize("project", MANAGERS, indirect=True)
pnpm_only = pytest.mark.parametrize("project", ["pnpm"], indirect=True)


@pytest.fixture
def project(system_test, request, host, registry, monkeypatch):
    return Project(host.app, getattr(request, "param", "npm"), registry, monkeypatch)


def update(host, project, **options):
    """What is left after the hint, which is the same again after an install from the lockfile."""
    host.paste(host.check(**options).hint)
    left = host.check(**options)
    project.install_from_lockfile()
    assert (host.check(**options).rows, left.errors) == (left.rows, [])
    assert not runnable(left.hint)
    return left


@every_manager
def test_within_range_no_manifest_changes_and_nothing_else_moves(host, registry, project):
    for name in ("inner", "real", "major", "ignored", "quiet"):
        registry.publish(name, "1.0.0")
    registry.publish(
        "@s/outer", "1.0.0", dependencies={"inner": "^1.0.0", "quiet": "^1.0.0", "@s/plain.js": "1.x"}
    )
    registry.publish("@s/plain.js", "1.0.0")
    project.install(
        {"nick": "npm:real@^1.0.0", "major": "^1.0.0", "ignored": "^1.0.0"},
        members={"a": {"@s/outer": "^1.0.0", "@s/plain.js": "1.x"}},
    )
    for name in ("inner", "real", "ignored", "quiet", "@s/plain.js"):
        registry.publish(name, "1.1.0")
    registry.publish("major", "2.0.0")
    registry.advise("inner", "<1.1.0")
    found, before = host.check(), project.manifests()
    assert (found.errors, found.not_checked) == ([], [])
    assert found.by_name["@s/plain.js"].source == str(host.app / "libs/a")
    left = update(host, project, ignore=["ignored"])
    assert left.rows == {("major", "1.0.0", "2.0.0"), ("ignored", "1.0.0", "1.1.0")}
    assert project.manifests() == before
    assert project.version("@s/outer", "quiet", member="a") == "1.0.0"
    host.paste("\n".join(line[1:] for line in left.hint.splitlines() if line.startswith("#   ")))
    assert project.version("major") == "2.0.0"


@every_manager
def test_a_security_fix_leaves_a_range_in_its_style_and_moves_or_adds_an_override(host, registry, project):
    for name in ("exact", "real", "held", "forced"):
        registry.publish(name, "1.0.0")
    registry.publish("holder", "1.0.0", dependencies={"held": "1.0.0", "forced": "^1.0.0"})
    project.install(
        {"holder": "^1.0.0"},
        devDependencies={"exact": "1.0.0"},
        members={"a": {"nick": "npm:real@~1.0.0"}},
        forced={"forced": "1.0.0"},
    )
    for name in ("exact", "real", "held", "forced"):
        registry.publish(name, "1.1.0")
        registry.advise(name, "<1.1.0")
    phasing = {update.name: update.phasing for update in host.check().updates if update.phasing}
    assert phasing == {"held": "held by holder", "forced": "held by an override"}
    assert update(host, project).rows == set()
    app, member = project.manifests().values()
    assert (app["dependencies"], app["devDependencies"]) == ({"holder": "^1.0.0"}, {"exact": "1.1.0"})
    assert member["dependencies"] == {"nick": "npm:real@~1.1.0"}
    forced = app.get("resolutions") or app.get("pnpm", app)["overrides"]
    assert (forced["forced"], len(forced)) == ("1.1.0", 2)


@every_manager
def test_a_production_install_stays_one(host, registry, project):
    for name in ("a", "b", "dev"):
        registry.publish(name, "1.0.0")
    project.install({"a": "^1.0.0", "b": "1.0.0"}, devDependencies={"dev": "^1.0.0"}, production=True)
    for name in ("a", "b", "dev"):
        registry.publish(name, "1.1.0")
    registry.advise("b", "<1.1.0")
    host.paste(host.check().hint)
    assert not host.check().updates
    assert not (host.app / "node_modules/dev").exists()
    project.install_from_lockfile()
    assert project.version("dev") == "1.0.0"


@every_manager
def test_a_malicious_release_that_was_unpublished_goes_back(host, registry, project):
    registry.publish("dropper", "1.0.0")
    registry.publish("client", "1.14.0")
    registry.publish("client", "1.14.1", dependencies={"dropper": "^1.0.0"})
    registry.publish("inner", "1.0.0", "1.0.1")
    registry.publish("outer", "1.0.0", dependencies={"inner": "^1.0.0"})
    project.install({"client": "^1.14.1", "outer": "^1.0.0"})
    for name, version in (("client", "1.14.1"), ("inner", "1.0.1")):
        registry.unpublish(name, version)
        registry.advise(name, version, "critical")
    registry.advise("dropper", "*", "critical")
    assert {(each.name, each.new_version, each.type, each.priority) for each in host.check().updates} == {
        ("client", "1.14.0", "security", "critical"),
        ("inner", "1.0.0", "security", "critical"),
        ("dropper", "removed", "security", "critical"),
    }
    assert update(host, project).rows == set()


def test_a_major_that_a_peer_forbids_does_not_stop_a_fix(host, registry, project):
    registry.publish("frame", "1.0.0", "2.0.0")
    registry.publish("plugin", "1.0.0", peerDependencies={"frame": "^1.0.0"})
    registry.publish("parser", "1.0.0")
    project.install(dict.fromkeys(("frame", "plugin", "parser"), "^1.0.0"))
    registry.publish("plugin", "1.1.0", peerDependencies={"frame": "^2.0.0"})
    registry.publish("parser", "1.0.1")
    registry.advise("parser", "<1.0.1", "critical")
    left = update(host, project)
    assert left.rows == {("frame", "1.0.0", "2.0.0"), ("plugin", "1.0.0", "1.1.0")}
    assert "plugin needs frame ^2.0.0 as its peer" in left.hint


@pytest.mark.parametrize("plugin_follows", [True, False])
def test_a_fix_takes_its_peers_along_or_names_the_one_that_forbids_it(
    host, registry, project, plugin_follows
):
    registry.publish("frame", "1.0.0", "2.0.0")
    registry.publish("plugin", "1.0.0", peerDependencies={"frame": "^1.0.0"})
    project.install({"frame": "^1.0.0", "plugin": "~1.0.0"})
    registry.advise("frame", "<2")
    if plugin_follows:
        registry.publish("plugin", "2.0.0", peerDependencies={"frame": "^2.0.0"})
        assert host.check().by_name["frame"].phasing == "needs plugin 2.0.0"
        assert update(host, project).rows == set()
        assert project.manifests()["app"]["dependencies"] == {"frame": "^2.0.0", "plugin": "~2.0.0"}
    else:
        found = host.check()
        assert (found.updates[0].type, found.updates[0].phasing) == ("security", "held by plugin")
        assert (runnable(found.hint), "plugin needs frame ^1.0.0" in found.hint) == ("", True)


def test_a_project_that_was_installed_against_its_peers_is_updated_so(host, registry, project):
    registry.publish("frame", "2.0.0")
    registry.publish("plugin", "1.0.0", peerDependencies={"frame": "^1.0.0"})
    project.install({})
    project.run("npm install --legacy-peer-deps frame plugin")
    registry.publish("frame", "2.1.0")
    host.paste(host.check().hint)
    assert project.version("frame") == "2.1.0"


@pytest.mark.parametrize("advised", [True, False])
def test_a_direct_dependency_moves_although_another_package_pins_it(host, registry, project, advised):
    registry.publish("qs", "6.10.4")
    registry.publish("server", "1.0.0", dependencies={"qs": "6.10.4"})
    project.install({"qs": "~6.10.4", "server": "^1.0.0"})
    registry.publish("qs", "6.10.7")
    if advised:
        registry.advise("qs", "<6.10.7")
    assert update(host, project).rows == set()
    assert project.manifests()["app"]["dependencies"] == {"qs": "~6.10.4", "server": "^1.0.0"}
    assert (project.version("qs"), project.version("server", "qs")) == (
        "6.10.7",
        "6.10.7" if advised else "6.10.4",
    )


@pytest.mark.parametrize("override", ["1.0.0", "$x"])
def test_a_dependency_and_its_override_move_together(host, registry, project, override):
    registry.publish("x", "1.0.0", "1.1.0")
    registry.publish("outer", "1.0.0", dependencies={"x": "^1.0.0"})
    project.install({"x": "1.0.0", "outer": "^1.0.0"}, forced={"x": override})
    registry.advise("x", "<1.1.0")
    assert update(host, project).rows == set()
    assert project.manifests()["app"]["overrides"] == {"x": override.replace("1.0.0", "1.1.0")}


def test_an_override_spares_another_version_of_its_holder(host, registry, project):
    registry.publish("x", "1.0.0", "1.1.0", "3.0.0")
    registry.publish("holder", "1.0.0", dependencies={"x": "1.0.0"})
    registry.publish("holder", "3.0.0", dependencies={"x": "^3.0.0"})
    registry.publish("old", "1.0.0", dependencies={"holder": "^1.0.0"})
    project.install({"old": "^1.0.0", "holder": "^3.0.0"})
    registry.advise("x", "<1.1.0")
    assert update(host, project).rows == set()
    assert (project.version("old", "holder", "x"), project.version("holder", "x")) == ("1.1.0", "3.0.0")


def test_an_ignored_package_moves_neither_for_a_fix_nor_with_a_dependent(host, registry, project):
    for name in ("x", "inner"):
        registry.publish(name, "1.0.0")
    registry.publish("a", "1.0.0", dependencies={"x": "^1.0.0"})
    registry.publish("parent", "1.0.0", dependencies={"inner": "1.0.0"})
    project.install(dict.fromkeys(("a", "x", "parent"), "^1.0.0"))
    for name in ("x", "inner"):
        registry.publish(name, "1.1.0")
    registry.publish("a", "1.1.0", dependencies={"x": "^1.1.0"})
    registry.publish("parent", "1.1.0", dependencies={"inner": "1.1.0"})
    registry.advise("inner", "<1.1.0")
    before = project.manifests()
    left = update(host, project, ignore=["x", "parent"])
    assert {name for name, *_ in left.rows} == {"x", "parent", "inner"}
    assert "it would move the ignored parent" in left.hint
    assert project.manifests() == before


@pytest.mark.parametrize("packing", ["bundle", "wrap"])
def test_a_fix_inside_a_bundle_or_shrinkwrap(host, registry, project, packing):
    registry.publish("inner", "1.0.0", "1.1.0")
    for version in ("1.0.0", "1.1.0"):
        registry.publish(
            "box", version, dependencies={"inner": f"^{version}"}, **{packing: {"inner": version}}
        )
    registry.publish("outer", "1.0.0", dependencies={"box": "1.0.0"})
    project.install({"outer": "^1.0.0"} if packing == "bundle" else {"box": "1.0.0"})
    registry.advise("inner", "<1.1.0")
    found = host.check().by_name["inner"]
    assert (found.type, found.phasing) == ("security", "needs box 1.1.0")
    assert update(host, project).rows == set()


def test_a_step_that_fails_puts_the_manifest_back_and_stops_no_other(host, registry, project):
    for name in ("broken", "fixed", "plain"):
        registry.publish(name, "1.0.0")
    project.install({"broken": "1.0.0", "fixed": "1.0.0", "plain": "^1.0.0"})
    for name in ("broken", "fixed", "plain"):
        registry.publish(name, "1.1.0")
    for name in ("broken", "fixed"):
        registry.advise(name, "<1.1.0")
    del registry.tarballs["/broken/-/1.1.0.tgz"]
    hint = host.check().hint
    assert hint.index("fixed") < hint.index("plain")
    assert "404" in paste(hint).stderr
    project.install_from_lockfile()
    assert host.check().rows == {("broken", "1.0.0", "1.1.0")}


@pytest.mark.parametrize("project", ["npm", "pnpm", "Yarn 1"], indirect=True)
def test_a_production_install_is_not_built_without_its_build_tools(host, registry, project):
    for name in ("fixed", "shared", "compiler"):
        registry.publish(name, "1.0.0")
    registry.publish("holder", "1.0.0", dependencies={"shared": "1.0.0"})
    needs = {"fixed": "1.0.0", "shared": "^1.0.0", "holder": "^1.0.0"}
    project.install(needs, devDependencies={"compiler": "^1.0.0"}, production=True)
    (host.app / "dist").mkdir()
    project.run("npm pkg set 'scripts.prepare=rmdir dist && compile'")
    for name in ("fixed", "shared"):
        registry.publish(name, "1.1.0")
    registry.advise("fixed", "<1.1.0")
    paste(hint := host.check().hint)
    assert (host.app / "dist").exists()
    project.run("npm pkg delete scripts")
    project.install_from_lockfile()
    is_left = "would run the prepare script" in comments(hint)
    assert is_left == (project.manager == "pnpm")
    assert {project.version("fixed"), project.version("shared")} == {"1.0.0" if is_left else "1.1.0"}


@every_manager
def test_a_failing_script_of_the_project_leaves_manifest_and_lockfile_in_step(host, registry, project):
    registry.publish("fixed", "1.0.0", "1.1.0")
    project.install({"fixed": "1.0.0"})
    registry.advise("fixed", "<1.1.0")
    project.run("npm pkg set scripts.postinstall=false")
    paste(host.check().hint)
    project.run("npm pkg delete scripts")
    project.install_from_lockfile()
    assert project.version("fixed") == project.manifests()["app"]["dependencies"]["fixed"]


def test_a_fix_in_one_workspace_does_not_move_an_ignored_namesake(host, registry, project):
    registry.publish("x", "1.0.0", "2.0.0")
    project.install({"x": "^2.0.0"}, members={"a": {"x": "1.0.0"}})
    registry.publish("x", "1.1.0", "2.1.0")
    registry.advise("x", "<1.1.0")
    checker = host.checker()
    host.paste(checker.hint([update for update in checker.check().updates if update.is_security]))
    assert (project.version("x"), project.version("x", member="a")) == ("2.0.0", "1.1.0")


def test_npms_settings_change_no_range_and_remove_no_dev_package(host, registry, project, monkeypatch):
    for name in ("a", "dev"):
        registry.publish(name, "1.0.0")
    (host.app / ".npmrc").write_text("save=true\nsave-exact=true\n")
    project.install({"a": "^1.0.0"}, devDependencies={"dev": "^1.0.0"})
    registry.publish("a", "1.1.0")
    monkeypatch.setenv("NODE_ENV", "production")
    host.paste(host.check().hint)
    assert (project.version("a"), project.version("dev")) == ("1.1.0", "1.0.0")
    assert project.manifests()["app"]["dependencies"] == {"a": "^1.0.0"}


def test_a_package_that_was_installed_without_saving_is_not_removed(host, registry, project):
    for name in ("a", "driver"):
        registry.publish(name, "1.0.0")
    project.install({"a": "^1.0.0"})
    project.run("npm install --no-save driver")
    registry.publish("a", "1.1.0")
    hint = host.check().hint
    assert (runnable(hint), "npm would remove driver" in hint) == ("", True)


@pnpm_only
def test_what_pnpms_own_settings_pin_is_left_to_the_admin(host, registry, project):
    for name in ("listed", "forced"):
        registry.publish(name, "1.0.0", "1.1.0")
        registry.advise(name, "<1.1.0")
    registry.publish("outer", "1.0.0", dependencies={"forced": "^1.0.0"})
    settings = "catalog:\n  listed: ~1.0.0 # old\noverrides:\n  'outer>forced': \"1.0.0\"\n"
    (host.app / "pnpm-workspace.yaml").write_text(settings)
    project.install({"listed": "catalog:", "outer": "^1.0.0"})
    hint = host.check().hint
    assert (comments(hint), hint.count("pnpm-workspace.yaml must first set")) == (hint, 2)


@pytest.mark.parametrize(
    ("project", "members"),
    [("pnpm", None), *((manager, {"a": {"outer": "^1.0.0"}}) for manager in MANAGERS)],
    indirect=["project"],
)
def test_one_paste_installs_direct_and_indirect_fixes_and_every_copy(host, registry, project, members):
    for name in ("direct", "inner", "both"):
        registry.publish(name, "1.0.0")
    registry.publish("twice", "1.0.0", "2.0.0")
    registry.publish("outer", "1.0.0", dependencies=dict.fromkeys(("inner", "both", "twice"), "1.x"))
    project.install(
        dict.fromkeys(("direct", "outer", "both"), "^1.0.0") | {"twice": "^2.0.0"}, members=members
    )
    before = project.manifests()
    for name in ("direct", "inner", "both", "twice"):
        registry.publish(name, "1.1.0", tag="old" if name == "twice" else "latest")
        registry.advise(name, "<1.1.0")
    assert update(host, project).rows == set()
    assert project.manifests() == before


@pytest.mark.parametrize("member", ["", "libs/a"])
def test_a_node_modules_that_is_a_link_stays_one(host, registry, project, member):
    registry.publish("x", "1.0.0", "2.0.0")
    project.install({"x": "^2.0.0"}, members={"a": {"x": "^1.0.0"}})
    registry.publish("x", "1.1.0", "2.1.0")
    link, shared = host.app / member / "node_modules", host.folder / "shared/node_modules"
    shared.parent.mkdir()
    link.symlink_to(link.rename(shared))
    found = host.check()
    host.paste(found.hint)
    assert len(found.rows) == 2 and f"{link} is a link" in found.hint
    assert link.is_symlink() and host.check().rows == found.rows


def test_what_git_tracks_is_left_with_commands_that_install_it(host, registry, project):
    for name in ("direct", "inner"):
        registry.publish(name, "1.0.0")
    registry.publish("outer", "1.0.0", dependencies={"inner": "^1.0.0"})
    project.install({"direct": "^1.0.0", "outer": "^1.0.0"})
    for name in ("direct", "inner"):
        registry.publish(name, "1.1.0")
    registry.advise("inner", "<1.1.0")
    project.run(f"{need('git')} init -q")
    assert runnable(host.check().hint)
    project.run("git add package.json package-lock.json")
    host.paste(hint := host.check().hint)
    project.run("git diff --exit-code")
    assert f"git tracks {host.app}/package-lock.json" in hint
    host.paste("\n".join(line[1:] for line in hint.splitlines() if line.startswith("#   ")))
    assert host.check().rows == set()


def test_a_release_of_a_deploy_tool_is_left(host, registry):
    host.app = host.folder / "releases/20260101"
    host.project({"a": "1.0.0"})
    registry.publish("a", "1.1.0")
    (host.folder / "current").symlink_to(host.app)
    hint = host.check(projects=[str(host.folder / "current")]).hint
    assert (runnable(hint), f"{host.app} is a release of a deploy tool" in hint) == ("", True)
