"""Tags that are really newer, and the labels that steer the search, with a real engine and registry."""

from datetime import datetime, timedelta, timezone

import pytest

from tests.lab.checking import run_agent
from tests.lab.docker_engine import Dockerd
from tests.lab.docker_registry import ARCH
from tests.lab.web import Reply

ENABLE, NEWER_TAGS = "update-agent.enable", "update-agent.newer-tags"


@pytest.fixture
def publish(registry, repo):
    def publish(tags, days_old=0, **about):
        """One image under all of `tags`."""
        for tag in tags.split():
            created = f"{datetime.now(timezone.utc).date() - timedelta(days_old)}T00:00:00Z"
            registry.publish(f"{repo}:{tag}", tags, created=created, **about)

    return publish


@pytest.fixture
def start(engine, front, repo):
    def start(*tags):
        for tag in tags:
            engine.run(tag, f"{front.host}/{repo}:{tag}")
        front.reset()

    return start


def offers(result):
    assert not result.errors
    return {update.name: update.new_version for update in result.updates}


def asked(front):
    return [line.split()[0] + " " + line.split("/", 4)[4].partition(":")[0] for line in front.asked()]


def listing(*tags):
    return lambda request, forward: (
        Reply(body={"tags": tags}) if "/tags/" in request.path else forward(request)
    )


def test_a_stray_far_above_latest_costs_no_download(publish, start, front, check):
    publish("5.1.2", 60), publish("5.1.4 latest", 10), publish("20.04.1", 1900), publish("14.3.9", 1800)
    start("5.1.2", "5.1.4")

    result = check(newer_tags=True)

    assert offers(result) == {"5.1.2": "5.1.4"} and not result.not_checked
    heads = [f"HEAD manifests/{tag}" for tag in ("14.3.9", "20.04.1", "5.1.2", "5.1.4", "latest")]
    assert asked(front) == ["GET tags/list?n=1000", *heads]


@pytest.mark.parametrize("stray", ["20.04.1", "6.0.0", "5.99.0"])
def test_without_latest_a_stray_is_told_by_its_date_and_downloaded_once(publish, start, front, check, stray):
    publish("5.1.2-slim", 60), publish("5.1.4-slim", 10), publish(f"{stray}-slim", 1900)
    start("5.1.2-slim", "5.1.4-slim")
    for downloads in (6, 0):
        front.reset()
        result = check(newer_tags=True)
        assert offers(result) == {"5.1.2-slim": "5.1.4-slim"} and not result.not_checked
        assert sum("sha256" in line for line in asked(front)) == downloads


def test_a_stray_that_is_younger_than_what_runs_but_far_older_than_latest(publish, start, check):
    publish("3.3", 3000), publish("4.6", 900), publish("5.1 latest", 10), publish("6.0", 1900)
    start("3.3")
    assert offers(check(newer_tags=True)) == {"3.3": "5.1"}


def test_a_real_release_above_latest_or_built_before_a_backport_is_offered(publish, start, check):
    publish("22.04", 200), publish("24.04 latest", 200), publish("25.10", 230)
    start("22.04", "24.04")
    assert offers(check(newer_tags=True)) == {"22.04": "25.10", "24.04": "25.10"}


def test_what_is_still_in_the_making_is_not_offered(publish, start, check):
    publish("24.04", 20), publish("26.04 latest rolling", 10), publish("26.10 devel", 1)
    start("24.04", "26.04")
    result = check(newer_tags=True)
    assert offers(result) == {"24.04": "26.04"} and not result.not_checked


@pytest.mark.parametrize(("old", "new"), [("43", "44 latest"), ("43 latest", "44")])
def test_the_release_below_rawhide_is_offered(publish, start, check, old, new):
    publish(old, 5), publish(new, 5), publish("45 rawhide", 1)
    start("43")
    result = check(newer_tags=True)
    assert offers(result) == {"43": "44"} and not result.not_checked


def test_a_release_that_edge_has_reached_is_offered_only_if_latest_has_too(publish, start, check):
    publish("1.0", 9), publish("1.0-slim", 9), publish("1.1 latest edge"), publish("1.1-slim edge-slim")
    start("1.0", "1.0-slim")
    result = check(newer_tags=True)
    assert offers(result) == {"1.0": "1.1"}
    assert result.not_checked == ["1.0-slim (newer tags: 1.1-slim is the same image as edge-slim)"]


@pytest.mark.parametrize("days_older", [365, 3])
def test_a_count_of_builds_that_started_anew(publish, start, check, days_older):
    for build in range(120, 127):
        publish(f"1.0.5-ls{build}", 10 + days_older)
    publish("1.0.4-ls99", 900), publish("1.0.5-ls40", 11), publish("1.0.5-ls41 latest", 10)
    start("1.0.4-ls99", "1.0.5-ls40", "1.0.5-ls41")
    result = check(newer_tags=True)
    assert offers(result) == {"1.0.4-ls99": "1.0.5-ls41", "1.0.5-ls40": "1.0.5-ls41"}
    assert not result.not_checked


def test_without_latest_the_dates_alone_tell_a_stray_next_to_what_runs(publish, start, check):
    publish("1.0.1", 30), publish("1.0.2", 10), publish("1.0.9", 400)
    start("1.0.1", "1.0.2")
    result = check(newer_tags=True)
    assert offers(result) == {"1.0.1": "1.0.2"} and not result.not_checked

    for patch in range(5, 9):
        publish(f"1.0.{patch}", 400)
    result = check(newer_tags=True)
    assert not offers(result) and result.not_checked[0] == "1.0.1 (newer tags: 1.0.5 may be a stray)"


def test_a_patch_that_latest_has_not_reached_yet_is_offered(publish, start, check):
    publish("1.0.1 latest", 30), publish("1.0.2", 2)
    start("1.0.1")
    assert offers(check(newer_tags=True)) == {"1.0.1": "1.0.2"}


def test_a_leap_that_latest_took_is_no_stray(publish, start, check):
    publish("1.9", 0), publish("24.1 latest", 400)
    start("1.9")
    assert offers(check(newer_tags=True)) == {"1.9": "24.1"}


def test_with_the_quota_low_a_possible_stray_is_named_and_not_offered(publish, start, front, check):
    publish("5.1"), publish("20.04", 1900)
    start("5.1")

    def low(request, forward):
        reply = forward(request)
        reply.headers |= {"RateLimit-Limit": "100", "RateLimit-Remaining": "9"}
        return reply

    front.bend = low
    result = check(newer_tags=True)
    assert not offers(result) and result.not_checked == ["5.1 (newer tags: 20.04 may be a stray)"]
    assert not any("sha256" in line for line in asked(front))


def test_a_major_version_without_this_platform_is_not_offered(publish, registry, repo, start, check):
    publish("1.0"), publish("1.1")
    registry.publish(f"{repo}:2.0", None, others={"linux/s390x": "only"})
    start("1.0")
    result = check(newer_tags=True)
    assert offers(result) == {"1.0": "1.1"}
    assert result.not_checked == [f"1.0 (newer tags: 2.0 has no image for linux/{ARCH})"]


def test_same_major(publish, start, check):
    publish("15.10"), publish("15.12"), publish("17.2 latest")
    start("15.10", "15.12")
    assert offers(check(newer_tags=True)) == {"15.10": "17.2", "15.12": "17.2"}
    result = check(newer_tags="same-major")
    assert offers(result) == {"15.10": "15.12"} and not result.not_checked


def test_a_shape_that_cannot_be_compared_is_not_checked(publish, start, check):
    publish("bookworm sha-1a2b3c4 16.3-buster"), publish("16.10 latest")
    start("bookworm", "sha-1a2b3c4", "16.3-buster", "latest")
    assert check().clean
    assert check(newer_tags=True).not_checked == [
        "16.3-buster (newer tags: higher ones, such as 16.10, have another shape)",
        "bookworm (newer tags: bookworm is no version)",
        "sha-1a2b3c4 (newer tags: sha-1a2b3c4 is no version)",
    ]


def test_tags_are_asked_of_the_origin_and_not_of_its_mirror(
    internet, publish, front, site, repo, check, monkeypatch
):
    publish("1.0"), publish("1.1")
    front.bend = listing("1.0")
    with Dockerd(internet, **{"registry-mirrors": [front.url]}) as engine:
        monkeypatch.setenv("DOCKER_HOST", engine.url)
        engine.run("web", f"{repo}:1.0")
        result = check(newer_tags=True)
        assert not offers(result) and "a mirror may list only" in result.not_checked[0]

        front.bend = lambda request, forward: Reply(404) if "/tags/" in request.path else forward(request)
        assert check(newer_tags=True) == result

        hub = site("registry-1.docker.io")
        result = check(newer_tags=True)
        assert offers(result) == {"web": "1.1"} and not result.not_checked
        assert asked(hub) == ["GET tags/list?n=1000"]


def test_a_cache_that_images_name_as_their_registry(publish, start, engine, registry, front, check):
    publish("1.0")
    start("1.0")
    assert check(newer_tags=True).clean
    publish("1.1 latest")
    for cached in ([], ["1.0"]):
        front.bend = listing(*cached)
        assert "a mirror may list only" in check(newer_tags=True).not_checked[0]

    engine.clear(), front.reset()
    registry.publish("proxy/library/nginx:1.0", "cached")
    engine.run("web", f"{front.host}/proxy/library/nginx:1.0")
    assert "a mirror may list only" in check(newer_tags=True).not_checked[0]


def test_labels_override_the_setting(publish, engine, front, repo, check):
    publish("15.10"), publish("15.12"), publish("17.2 latest")
    for name, value in {"all": "True", "none": "false", "minor": '"Same-Major"', "typo": "minor"}.items():
        engine.run(name, f"{front.host}/{repo}:15.10", labels={NEWER_TAGS: value})
    engine.start("plain", f"{front.host}/{repo}:15.10")
    for setting, others in [(False, {}), (True, {"plain": "17.2", "typo": "17.2"})]:
        result = check(newer_tags=setting)
        assert (
            result.errors.pop()
            == f'typo: The label {NEWER_TAGS} is "minor". Set it to true, false or same-major.'
        )
        assert offers(result) == {"all": "17.2", "minor": "15.12", **others}


def test_a_label_leaves_a_container_out_unless_it_is_the_images(publish, engine, front, repo, check):
    publish("off"), publish("on"), publish("sly", labels={ENABLE: "false"})
    for name, tag, value in [("off", "off", "False"), ("on", "on", "true"), ("typo", "on", "same-major")]:
        engine.run(name, f"{front.host}/{repo}:{tag}", labels={ENABLE: value})
    engine.run("sly", f"{front.host}/{repo}:sly")
    publish("off on sly")
    front.reset()

    result = check()

    assert list(result.pending) == ["on", "sly", "typo"] and result.notes == ["3 containers", "1 excluded"]
    assert result.errors == [f'typo: The label {ENABLE} is "same-major". Set it to true or false.']
    assert "HEAD manifests/off" not in asked(front)


def test_a_wrong_setting_names_the_choices(tmp_path):
    done = run_agent(tmp_path, "run", "--only", "docker", config='[docker]\nnewer_tags = "minor"\n')
    assert done.stderr.count("newer_tags") == 1 and 'true, false or "same-major"' in " ".join(
        done.stderr.split()
    )
