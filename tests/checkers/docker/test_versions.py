"""Versions, ages and links from OCI labels and annotations, and what they cost."""

from datetime import datetime, timedelta, timezone

import pytest

from checkers.docker.release import Release, from_labels
from tests.lab.web import Reply

PAGE = "https://code.test/team/app"


def oci(**fields):
    return {f"org.opencontainers.image.{key}": value for key, value in fields.items()}


def days_ago(days):
    return f"{datetime.now(timezone.utc) - timedelta(days):%Y-%m-%dT%H:%M:%S}.123456789Z"


def shown(result):
    assert not result.errors
    [update] = result.updates
    return update.current_version, update.new_version, update.phasing, update.url


def downloads(front):
    """Of manifests, which Docker Hub counts as pulls, and of blobs."""
    paths = [request.path for request in front.requests if request.method == "GET"]
    front.requests.clear()
    return tuple(sum(f"/{kind}/" in path for path in paths) for kind in ("manifests", "blobs"))


@pytest.fixture
def rebuild(engine, registry, front, repo):
    """Runs one image and publishes another under its tag. Gives both digests."""

    def rebuild(old, new, **both):
        first = registry.publish(f"{repo}:1", "old", **old, **both)
        engine.run("web", f"{front.host}/{repo}:1")
        front.reset()
        return first, registry.publish(f"{repo}:1", "new", **new, **both)

    return rebuild


@pytest.mark.parametrize(
    ("place", "cost"), [("labels", (2, 1)), ("annotations", (4, 0)), ("in_index", (3, 0))]
)
def test_versions_age_and_link_are_downloaded_once(rebuild, engine, front, repo, check, place, cost):
    new = oci(version="1.27.4", created=days_ago(3), source=PAGE)
    rebuild({place: oci(version="1.27.2")}, {place: new, "created": days_ago(3)}, others={"linux/s390x": "x"})
    for expected in (cost, (0, 0)):
        assert shown(result := check()) == ("1.27.2", "1.27.4", "3 days old", PAGE)
        assert downloads(front) == expected and result.updates[0].source == f"{front.host}/{repo}:1"

    engine.pull(f"{front.host}/{repo}:1")
    assert shown(check()) == ("1.27.2", "1.27.4", "pulled, not recreated; 3 days old", PAGE)

    engine.clear()
    engine.start("web", f"{front.host}/{repo}:1")
    front.reset()
    assert check().clean and front.asked() == [f"HEAD /v2/{repo}/manifests/1"]


@pytest.mark.parametrize("version", ["1.27.2", "1" * 300])
def test_equal_versions_are_told_apart_by_their_digests(rebuild, check, version):
    old, new = rebuild({}, {"created": days_ago(0)}, labels=oci(version=version))
    current, offered, phasing, _ = shown(check())
    assert current.startswith(version[:6]) and current.endswith(f"@{old[7:19]}")
    assert offered == current.replace(old[7:19], new[7:19]) and phasing == "new today"


def test_an_old_manifest_that_is_gone_is_asked_for_once(rebuild, registry, front, repo, check):
    old, _ = rebuild({"annotations": oci(version="1.0")}, {"annotations": oci(version="1.1")})
    registry.delete(repo, old)
    for expected in ((2, 1), (0, 0)):
        assert shown(check())[:2] == (f"1@{old[7:19]}", "1.1") and downloads(front) == expected


def test_an_annotation_comes_before_a_base_images_label(rebuild, check):
    rebuild(
        {"annotations": oci(version="1.0")}, {"annotations": oci(version="1.1")}, labels=oci(version="9.4")
    )
    assert shown(check())[:2] == ("1.0", "1.1")


def test_a_blob_that_cannot_be_had_leaves_the_digest(rebuild, engine, front, repo, check):
    _, new = rebuild({"labels": oci(version="1.0")}, {"labels": oci(version="1.1")})
    for reply in (Reply(403), Reply(body={"config": {"Labels": oci(version="6.6")}})):
        front.bend = lambda request, forward, no=reply: no if "/blobs/" in request.path else forward(request)
        assert shown(check()) == ("1.0", f"1@{new[7:19]}", None, None)

    front.reset()
    engine.pull(f"{front.host}/{repo}:1")
    front.bend = lambda request, forward: Reply(403) if "/blobs/" in request.path else forward(request)
    assert shown(check())[:2] == ("1.0", "1.1")


def test_versions_never_take_from_the_last_half_of_the_quota(rebuild, front, check):
    old, _ = rebuild({"annotations": oci(version="1.0")}, {"annotations": oci(version="1.1")})

    def one_to_spare(request, forward):
        reply = forward(request)
        reply.headers |= {"RateLimit-Limit": "100;w=21600", "RateLimit-Remaining": "51;w=21600"}
        return reply

    front.bend = one_to_spare
    assert shown(check())[:2] == (f"1@{old[7:19]}", "1.1") and downloads(front)[0] == 1


def test_a_newer_tag_has_its_age_and_link(engine, registry, front, repo, check):
    for tag, days in (("1.0", 90), ("1.1", 1)):
        registry.publish(f"{repo}:{tag}", tag, labels=oci(version=tag, url=PAGE), created=days_ago(days))
    engine.run("web", f"{front.host}/{repo}:1.0")
    assert shown(check(newer_tags=True)) == ("1.0", "1.1", "needs a change of tag; 1 day old", PAGE)


@pytest.mark.parametrize(
    "link",
    [
        "javascript:alert(1)",
        "git@code.test:a/b",
        "ftp://code.test",
        "https://me:secret@code.test/",
        "https://a/\nb",
    ],
)
def test_only_plain_web_links(link):
    assert from_labels(oci(source=link)).url is None
    assert from_labels(oci(source=link, url=PAGE)).url == PAGE


def test_labels_that_say_nothing_of_this_image():
    assert from_labels(oci(version="24.04", **{"ref.name": "ubuntu"})) == Release()
    assert from_labels(oci(version="5.1.4", **{"ref.name": "ubuntu"})).version == "5.1.4"
    assert from_labels(oci(version="main")) == from_labels({}, created="1970-01-01T00:00:00Z") == Release()
    assert from_labels(oci(version="9.4"), oci(version="2.1")).version == "2.1"
