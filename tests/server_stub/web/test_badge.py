from xml.etree import ElementTree

from server_stub.store.tables import badges
from tests.lab.fleet import bearer, checker, update

BADGES = "/api/v1/badges"


def texts(fleet, url):
    answer = fleet.client.get(url)
    assert (answer.status_code, answer.headers["Content-Type"]) == (200, "image/svg+xml")
    return [text.text for text in ElementTree.fromstring(answer.text).findall(".//{*}text")][1:]


def test_a_badge_is_off_until_an_admin_makes_it_and_after_it_is_deleted(fleet):
    admin = bearer(fleet.token("admin", "admin"))
    assert fleet.client.get("/badge/anything.svg").status_code == 404
    assert fleet.client.post(BADGES, headers=bearer(fleet.reader)).status_code == 403
    url = fleet.client.post(BADGES, headers=admin).json()["url"]
    secret = url.removeprefix("/badge/").removesuffix(".svg")
    listed = fleet.client.get(BADGES, headers=admin)
    assert len(secret) == 43 and secret not in listed.text + repr(fleet.rows(badges))
    assert [badge["tag"] for badge in listed.json()["items"]] == [None]
    assert texts(fleet, url) == ["none reporting"]
    assert [fleet.client.delete(f"{BADGES}/1", headers=admin).status_code for _ in "12"] == [204, 404]
    assert fleet.client.get(url).status_code == 404


def test_it_shows_counts_only_and_no_failed_check_as_ok(fleet):
    admin = bearer(fleet.token("admin", "admin"))
    whole, tagged = (
        fleet.client.post(BADGES, headers=admin, json=body).json()["url"] for body in ({}, {"tag": "payroll"})
    )
    fleet.send(hostname="silent")
    fleet.wait(days=2)
    fleet.send(checker(update(type="security")), hostname="urgent")
    fleet.send(checker(update()), hostname="behind")
    fleet.send(checker(error="no lists"), hostname="blind", tags=["payroll"])
    for hostname in "well-1", "well-2":
        fleet.send(hostname=hostname)
    assert texts(fleet, whole) == ["1 security", "1 stale", "1 check failed", "1 updates", "2 ok"]
    assert texts(fleet, tagged) == ["1 check failed"]
    assert not any(word in fleet.client.get(tagged).text for word in ("payroll", "blind"))
