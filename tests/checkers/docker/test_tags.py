from functools import partial
from urllib.parse import parse_qs, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from checkers.docker.tags import higher, higher_in_another_shape
from tests.lab.web import Reply


@pytest.mark.parametrize(
    ("running", "tags", "offered"),
    [
        (
            "16.3-alpine",
            "16.10-alpine 16.9-alpine 17.0 17-alpine 16.11-bookworm 16.11.1-alpine",
            "16.10-alpine",
        ),
        ("17-alpine", "17.2-bookworm 17.2-alpine", None),
        ("4.9.0.12", "4.9.0.9", None),
        ("2025-08-05", "2025-06-03", None),
        ("2025-08-05", "2025-06-03 2026-01-02", "2026-01-02"),
        ("18-vectorchord1.1.1", "18-vectorchord0.5.3", None),
        ("7.2.0", "feature__502_specific_triggers 7.3.0-rc1 v7.4.0", None),
        ("latest", "version-v0.2.0.1504 latest", None),
        ("10.11.4", "2021.12.16 10.11.5", "10.11.5"),
        ("123", "2021 124", "124"),
        ("9", "10 20240101 9799770991", "10"),
        ("1989", "1995", "1995"),
        ("v1.2", f"v1.10 sha256-{'1' * 64}.sig", "v1.10"),
        ("4.0.1-ls12", "4.0.1-ls13 4.0.2-ls14", "4.0.2-ls14"),
        ("22.04", "22.4 24.04", "24.04"),
        ("1.0-arm32v6", "1.0-arm32v7 1.0-arm64v8 1.1-arm32v6", "1.1-arm32v6"),
        ("1.0-armv6", "1.0-armv7", None),
        ("sha-1234567", "sha-7654321", None),
        ("main-1a2b3c4", "main-5a6b7c8", None),
        ("20250101", "20250202", "20250202"),
        ("1.2.3-1a2b3c4", "1.2.3-5a6b7c8 1.2.4-0f0f0f0", "1.2.4-0f0f0f0"),
        ("1.2.3-1a2b3c4", "1.2.3-5a6b7c8", None),
        ("2.0.0-rc1", "2.0.0-rc2", "2.0.0-rc2"),
        ("2.0.0-rc1", "1.9.9 2.0.0-rc2 2.0.0 2.1.0-rc1", "2.0.0"),
        ("3.13.0b2-slim", "3.13.1-slim 3.13.2", "3.13.1-slim"),
        ("2025.1.4", "2025.2.0b1", None),
        ("RELEASE.2024-01-16T16-07-38Z", "RELEASE.2024-02-04T22-36-13Z", "RELEASE.2024-02-04T22-36-13Z"),
        ("8u392-b08-jre", "8u402-b06-jre", "8u402-b06-jre"),
    ],
)
def test_the_highest_tag_of_the_same_shape(running, tags, offered):
    assert higher(running, tags.split())[:1] == ([offered] if offered else [])


@pytest.mark.parametrize(
    ("running", "tags", "offered"),
    [
        ("15.10", "15.12 17.2", ["15.12"]),
        ("2.14.0-pg15", "2.15.0-pg15 2.15.0-pg17", ["2.15.0-pg15"]),
        ("6.4-php7.4", "6.5-php7.4 6.5-php8.2", ["6.5-php7.4"]),
        ("4.0.1-r0-ls12", "4.0.2-r1-ls14 5.0.0-r0-ls15", ["4.0.2-r1-ls14"]),
        ("16", "17", []),
    ],
)
def test_within_a_major_version(running, tags, offered):
    assert higher(running, tags.split(), same_major=True) == offered


@pytest.mark.parametrize(
    ("running", "tags", "sign"),
    [
        ("16.3-buster", "16.10-bookworm 16.10", "16.10"),
        ("7.2.0", "v7.4.0", "v7.4.0"),
        ("1.9", "1.10.0", "1.10.0"),
        ("17-alpine", "17.2-alpine 18beta1-alpine 18rc1 alpine3.21", None),
        ("7.2.0", "7.2 7 7.2.0-alpine 7.3.0-rc1 7.3.0-dev 8.0-nightly 20.04.1-ls1 pr-8", None),
    ],
)
def test_signs_that_a_shape_was_given_up(running, tags, sign):
    assert higher_in_another_shape(running, tags.split(), same_major=False) == sign


versions = st.tuples(st.integers(0, 99), st.integers(0, 5000))


@given(versions, st.lists(versions))
def test_never_a_downgrade_and_never_another_suffix(running, others):
    tags = [f"{major}.{minor}{suffix}" for major, minor in others for suffix in ("", "-slim", ".1-alpine")]
    best = max([running, *others])
    assert higher("{}.{}-slim".format(*running), tags)[:1] == (
        [] if best == running else ["{}.{}-slim".format(*best)]
    )


@pytest.fixture
def db(engine, registry, front, repo):
    for tag in ("16.3-alpine", "16.4-alpine", "16.10-alpine", "17.0", "latest"):
        registry.publish(f"{repo}:{tag}", tag)
    engine.run("db", f"{front.host}/{repo}:16.3-alpine")
    front.reset()


def listing(answer):
    return lambda request, forward: answer(request) if "/tags/" in request.path else forward(request)


def test_newer_tags_are_offered_only_when_asked_for(db, engine, registry, front, repo, check):
    assert check().clean and len(front.requests) == 1
    engine.run("second", f"{front.host}/{repo}:16.4-alpine")
    engine.run("unversioned", f"{front.host}/{repo}")
    registry.publish(f"{repo}:16.4-alpine", "rebuilt")
    front.reset()

    result = check(newer_tags=True)

    assert [(u.name, u.current_version, u.new_version, u.priority, u.phasing) for u in result.updates] == [
        ("db", "16.3-alpine", "16.10-alpine", "low", "needs a change of tag"),
        (
            "second",
            "16.4-alpine",
            "16.10-alpine",
            "normal",
            "needs a change of tag; the present tag was rebuilt too",
        ),
    ]
    assert sum("/tags/list" in line for line in front.asked()) == 1


@pytest.mark.parametrize("absolute", [False, True])
def test_every_page_of_tags_is_read(db, front, repo, check, absolute):
    pages = [["16.4-alpine"], None, ["16.10-alpine", "bad tag"], ["16.5-alpine"]]

    def page(request):
        number = int(parse_qs(urlsplit(request.path).query).get("next_page", [0])[0])
        link = f'<{front.url * absolute}/v2/{repo}/tags/list?next_page={number + 1}>; rel="next"'
        return Reply(body={"tags": pages[number]}, headers={"Link": link} if number < 3 else {})

    front.bend = listing(page)
    result = check(newer_tags=True)
    assert [update.new_version for update in result.updates] == ["16.10-alpine"] and not result.errors
    assert sum("/tags/list" in line for line in front.asked()) == 4


MANY = sorted([*(f"0.{number}" for number in range(1101)), "16.10-alpine"])


def paged(request, *, most=None, default=None, knows_last=True):
    """As the OCI spec allows it, with no Link. `most` is the largest page that may be asked for."""
    query = {key: value for key, [value] in parse_qs(urlsplit(request.path).query).items()}
    if most and int(query.get("n", 0)) > most:
        return Reply(400, {"errors": [{"code": "PAGINATION_NUMBER_INVALID"}]})
    rest = [tag for tag in MANY if not knows_last or tag > query.get("last", "")]
    return Reply(body={"tags": rest[: int(query["n"]) if "n" in query else default]})


def test_every_tag_is_read_however_the_registry_pages(db, front, check):
    for manner, requests in [
        ({}, 2),
        ({"most": 100}, 2),
        ({"most": 100, "default": 100}, 13),
        ({"knows_last": False}, 3),
    ]:
        front.reset()
        front.bend = listing(partial(paged, **manner))
        result = check(newer_tags=True)
        assert [update.new_version for update in result.updates] == ["16.10-alpine"] and not result.errors
        assert sum("/tags/list" in line for line in front.asked()) == requests, manner


def test_a_failure_on_a_later_page_does_not_end_the_list_unnoticed(db, front, check):
    front.bend = listing(lambda asked: Reply(405) if "last=" in asked.path else paged(asked, default=100))
    assert "Newer tags may be missing" in check(newer_tags=True).errors[0]


def test_a_partial_list_of_tags_is_an_error_that_keeps_its_finding(db, front, internet, check):
    for link, cause in [("?again", "over 200 pages"), ("https://elsewhere.test/v2/x", "another host")]:
        reply = Reply(body={"tags": ["16.4-alpine"]}, headers={"Link": f'<{link}>; rel="next"'})
        front.bend = listing(lambda request, reply=reply: reply)
        result = check(newer_tags=True)
        assert [update.new_version for update in result.updates] == ["16.4-alpine"]
        assert cause in result.errors[0] and not internet.asked

    for reply in (
        Reply(404),
        Reply(body=[]),
        Reply(body={"tags": [1]}),
        Reply(body={"tags": "17"}),
        Reply(body="<"),
    ):
        front.bend = listing(lambda request, reply=reply: reply)
        assert "Newer tags may be missing" in check(newer_tags=True).errors[0]
