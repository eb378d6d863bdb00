"""How advisories are typed, and what counts as a fix."""

import gzip
import json

import pytest

from tests.lab.npm import BULK, Registry, put
from tests.lab.web import Reply


def facts(update):
    return update.new_version, update.type, update.priority, update.phasing


def answer_bulk(registry, reply):
    registry.intercept = lambda request: reply if request.method == "POST" else None


@pytest.mark.parametrize(
    ("severity", "fixed", "unfixed"),
    [
        ("critical", ("security", "critical"), "high"),
        ("high", ("security", "high"), "high"),
        ("moderate", ("security", "normal"), "normal"),
        ("low", ("regular", "low"), "low"),
        ("info", ("regular", "low"), "low"),
        (None, ("security", "high"), "high"),
    ],
)
def test_type_and_priority_follow_the_severity_and_the_fix(host, registry, severity, fixed, unfixed):
    host.project({"a": "1.0.0", "b": "1.0.0"})
    for name in "ab":
        registry.publish(name, "1.0.0", "1.0.1", "1.0.2", "1.5.0")
    url = registry.advise("a", "<1.0.2", severity)
    registry.advise("b", "*", severity)
    a, b = host.check().updates
    assert (facts(a), a.url) == (("1.0.2", *fixed, None), url)
    assert facts(b) == ("none", "regular", unfixed, "no fix yet")


def test_the_nearest_fix_has_no_advisory_of_its_own_and_is_no_prerelease_or_deprecated(host, registry):
    host.project({"a": "1.0.0"})
    registry.publish("a", "1.2.0", deprecated="bad release")
    registry.publish("a", "1.0.0", "1.1.0", "1.3.0-rc.1", "1.3.0", "1.4.0")
    registry.advise("a", "<1.1.0")
    registry.advise("a", "1.1.0")
    assert host.check().rows == {("a", "1.0.0", "1.3.0")}


def test_an_advisory_without_a_fix_does_not_hide_one_that_has_one(host, registry):
    host.project({"a": "1.0.0"})
    registry.publish("a", "1.0.0", "1.1.0")
    registry.advise("a", "*", "low")
    url = registry.advise("a", "<1.1.0", "critical")
    [update] = host.check().updates
    assert (facts(update), update.url) == (("1.1.0", "security", "critical", None), url)


def test_a_fix_that_needs_a_newer_node_says_so(host, registry):
    host.project({"a": "1.0.0"})
    registry.publish("a", "2.0.0", engines={"node": ">=999"})
    registry.advise("a", "<2")
    assert facts(host.check().updates[0]) == ("2.0.0", "security", "high", "needs node >=999")


def test_each_installed_version_is_judged_once_with_prereleases_and_extraneous_ones(host, registry):
    host.project({"x": "2.0.0"})
    for holder, version in (("a", "1.0.0"), ("b", "1.0.0"), ("c", "1.1.0-beta.1")):
        put(put(host.app, holder, "1.0.0", dependencies={"x": "*"}), "x", version)
    registry.publish("x", "1.0.0", "1.1.0", "2.0.0")
    registry.advise("x", "<1.1.0")
    found = host.check()
    assert [(u.current_version, u.new_version) for u in found.updates] == [
        ("1.0.0", "1.1.0"),
        ("1.1.0-beta.1", "1.1.0"),
    ]


@pytest.mark.parametrize(
    ("wanted", "newer_tool_needs", "expected"),
    [
        ("^1.0.0", None, ("1.1.0", "security", "critical", None)),
        ("1.0.0", None, ("none", "regular", "high", "no fix yet")),
        ("1.0.0", {"inner": "1.0.0"}, ("none", "regular", "high", "no fix yet")),
        ("1.0.0", {"inner": "^1.0.0"}, ("1.1.0", "security", "critical", "needs tool 2.0.0")),
        ("1.0.0", {}, ("1.1.0", "security", "critical", "needs tool 2.0.0")),
    ],
)
def test_inside_a_global_package_a_fix_is_what_installing_it_would_bring(
    host, registry, wanted, newer_tool_needs, expected
):
    put(put(host.prefix / "lib", "tool", "1.0.0", dependencies={"inner": wanted}), "inner", "1.0.0")
    registry.publish("tool", "1.0.0", dependencies={"inner": wanted})
    if newer_tool_needs is not None:
        registry.publish("tool", "2.0.0", dependencies=newer_tool_needs)
    registry.publish("inner", "1.0.0", "1.1.0")
    registry.advise("inner", "<1.1.0", "critical")
    found = host.check()
    assert facts(found.by_name["inner"]) == expected
    assert found.by_name["inner"].source == f"{host.prefix} (inside tool)"
    assert "inner" not in (found.hint or "")


def test_a_fix_that_is_too_young_for_npms_settings_counts(host, registry):
    host.project({"a": "1.0.0"}, npmrc="before=2021-01-01")
    registry.publish("a", "1.0.0")
    registry.publish("a", "1.0.1", date="2022-01-01")
    registry.advise("a", "<1.0.1", "critical")
    found = host.check()
    assert facts(found.updates[0]) == ("1.0.1", "security", "critical", "held by min-release-age or before")
    assert found.hint == f"# Not a 1.0.1 for 1.0.0 in {host.app}, as it is held by min-release-age or before."


@pytest.mark.parametrize(
    ("published", "fix"),
    [
        (["0.30.2", "0.30.3", "1.14.0"], "0.30.3"),
        (["0.30.4", "0.30.3"], "0.30.3"),  # still there, but no longer the latest
        (["0.30.3", "0.30.5"], "0.30.5"),
        (["0.30.3", "0.30.4"], "none"),
    ],
)
def test_an_older_version_is_the_fix_only_for_a_withdrawn_release(host, registry, published, fix):
    host.project({"a": "0.30.4"})
    registry.publish("a", *published)
    registry.advise("a", "0.30.4", "critical")
    assert host.check().rows == {("a", "0.30.4", fix)}


def test_a_newer_dependent_that_does_without_the_package_is_a_fix(host, registry):
    host.project({"inner": "1.0.0"}, dependencies={"outer": "^1.0.0"})
    put(host.app, "outer", "1.0.0", dependencies={"inner": "^1.0.0"})
    registry.publish("inner", "1.0.0")
    registry.publish("outer", "1.0.0", dependencies={"inner": "^1.0.0"})
    registry.publish("outer", "2.0.0", "3.0.0")
    registry.advise("inner", "*")
    assert facts(host.check().by_name["inner"]) == ("removed", "security", "high", "needs outer 2.0.0")


def test_a_pinned_dependent_is_moved_within_its_major_version_where_that_is_enough(host, registry):
    host.project({"inner": "1.0.0"}, dependencies={"outer": "1.0.0"})
    put(host.app, "outer", "1.0.0", dependencies={"inner": "1.0.0"})
    registry.publish("inner", "1.0.0", "1.1.0")
    registry.publish("outer", "1.0.0", dependencies={"inner": "1.0.0"})
    registry.publish("outer", "1.5.0", "2.0.0", dependencies={"inner": "1.1.0"})
    registry.advise("inner", "<1.1.0")
    assert host.check().by_name["inner"].phasing == "needs outer 1.5.0"


@pytest.mark.system
def test_a_projects_own_override_that_pins_an_affected_version_is_moved(host, registry):
    host.project({"inner": "1.0.0"}, dependencies={"outer": "^1.0.0"}, overrides={"inner": "1.0.0"})
    put(host.app, "outer", "1.0.0", dependencies={"inner": "^1.0.0"})
    registry.publish("inner", "1.0.0", "1.1.0")
    registry.publish("outer", "1.0.0", dependencies={"inner": "^1.0.0"})
    registry.advise("inner", "<1.1.0")
    host.paste(host.check().hint)
    assert host.check().updates == []


@pytest.mark.parametrize(
    "reply",
    [
        *(Reply(status) for status in (400, 401, 404, 405, 410, 501, 503)),
        Reply(200, "<html>"),
        Reply(200, {"error": "no"}),
    ],
)
def test_without_the_advisory_call_updates_are_listed_and_the_error_names_the_setting(host, registry, reply):
    host.project({"a": "1.0.0"})
    registry.publish("a", "1.0.0", "1.1.0")
    answer_bulk(registry, reply)
    found = host.check()
    assert found.rows == {("a", "1.0.0", "1.1.0")}
    [error] = found.errors
    assert "[npm] advisories = false" in error
    assert {request.path for request in registry.requests if request.method == "POST"} == {BULK}


def test_advisories_turned_off_are_not_asked_for_and_the_summary_says_so(host, registry):
    host.project({"a": "1.0.0"})
    registry.publish("a", "1.0.0")
    found = host.check(advisories=False)
    assert (found.errors, registry.audited, found.notes[-1]) == ([], set(), "advisories off")


def test_a_bare_gzip_answer_with_sparse_fields_is_understood(host, registry):
    host.project({"a": "1.0.0"})
    registry.publish("a", "1.0.0", "1.1.0")
    answer_bulk(
        registry, Reply(200, gzip.compress(json.dumps({"a": [{"id": 1, "url": "javascript:x"}]}).encode()))
    )
    [update] = host.check().updates
    assert (facts(update), update.url) == (("none", "regular", "high", "no fix yet"), None)


def test_an_affected_package_is_listed_even_when_its_versions_cannot_be_had(host, registry):
    host.project({"a": "1.0.0"})
    registry.advise("a", "<2", "critical")
    found = host.check()
    assert facts(found.updates[0]) == ("unknown", "regular", "high", "fix not looked up")
    assert "Could not check a" in found.error


def test_a_scopes_packages_are_named_only_to_its_own_registry(host, registry):
    with Registry() as private:
        host.project({"a": "1.0.0", "@corp/b": "1.0.0"}, npmrc=f"@corp:registry={private.address}")
        registry.publish("a", "1.0.0")
        private.publish("@corp/b", "1.0.0", "1.1.0")
        private.advise("@corp/b", "<1.1.0")
        assert host.check().by_name["@corp/b"].type == "security"
        assert (registry.audited, private.audited) == ({"a"}, {"@corp/b"})
        answer_bulk(private, Reply(404))
        found = host.check()
    assert (found.rows, found.errors) == ({("@corp/b", "1.0.0", "1.1.0")}, [])
    assert found.not_checked == ["@corp/b (its registry has no advisories)"]


@pytest.mark.parametrize("status", [500, 507, 522])
def test_a_scopes_registry_that_fails_is_an_error_and_not_one_without_advisories(host, registry, status):
    with Registry() as private:
        host.project({"@corp/b": "1.0.0"}, npmrc=f"@corp:registry={private.address}")
        private.publish("@corp/b", "1.0.0")
        answer_bulk(private, Reply(status))
        found = host.check()
    assert found.not_checked == [] and f"HTTP {status}. Try again later" in found.error


@pytest.mark.parametrize("status", [500, 501, 522])
def test_one_server_error_on_each_call_changes_nothing(host, registry, status):
    host.project({"a": "1.0.0"})
    registry.publish("a", "1.0.0", "1.1.0")
    registry.advise("a", "<1.1.0")
    registry.intercept = lambda _: Reply(status) if len(registry.requests) % 2 else None
    found = host.check()
    assert (found.errors, found.by_name["a"].type) == ([], "security")
