"""The pages of a flaw and a package, where machines have it in different ways."""

import re

import pytest

from tests.lab import mixed
from tests.lab.deadlines import set_aside
from tests.lab.flaws import DEBIAN, apt, deb
from tests.lab.fleet import update
from tests.lab.mixed import ADVISORY, CVE, KERNEL, TAR
from tests.lab.pages import boxes, chosen_by, text_of
from tests.lab.runs import Host

OF_THE_SYSTEM = ["held", "ignoring", "not-offered", "pending", "pinned", "pro", "restart", "silent"]


@pytest.fixture
def mixture(fleet):
    fleet.wait(days=10)
    mixed.fill(fleet.database, fleet.agent, fleet.now)
    mixed.load_feeds(fleet.database, fleet.now)


def chosen(fleet, reader, path):
    """By the lines for Ansible, and by the list to copy."""
    *others, to_copy = boxes(reader.html(path))
    lines = [box for box in others if "ansible" in box]
    return chosen_by(fleet, lines[0]) if lines else None, to_copy.split()


def test_ansible_gets_the_systems_packages_and_no_list_has_an_accepted_risk(mixture, fleet, reader):
    everyone = sorted([*OF_THE_SYSTEM, "new-image", "old-image"])
    assert chosen(fleet, reader, f"/flaws/{CVE}") == (OF_THE_SYSTEM, everyone)
    assert chosen(fleet, reader, "/packages/tar") == (["system-tar"], ["npm-tar", "system-tar"])
    assert chosen(fleet, reader, f"/flaws/{TAR}") == (None, ["npm-tar"])

    set_aside(fleet, hostname="held", package="nghttp2")
    assert chosen(fleet, reader, f"/flaws/{ADVISORY}") == (OF_THE_SYSTEM[1:], everyone[1:])
    assert chosen(fleet, reader, "/packages/nghttp2") == (OF_THE_SYSTEM[1:], OF_THE_SYSTEM[1:])
    assert "On 1 machine, the risk is accepted." in reader.text("/packages/nghttp2")
    set_aside(fleet, flaw=TAR)
    assert "Patch them" not in reader.text(f"/flaws/{TAR}")


def test_the_page_says_when_ansible_takes_only_some_of_its_machines(fleet, reader):
    fleet.send(apt(deb("curl", "1", "2", type="security")), hostname="a", system=DEBIAN)
    assert "install the update on them" in reader.text("/packages/curl")
    fleet.send(apt(deb("curl", "2", "3")), hostname="b", system=DEBIAN)
    assert "install the update where it fixes a flaw or is a security update" in reader.text("/packages/curl")
    assert chosen(fleet, reader, "/packages/curl") == (["a"], ["a", "b"])
    assert chosen(fleet, reader, "/packages/curl?type=regular") == (["b"], ["b"])


def test_the_versions_say_what_runs_and_what_is_in_containers_or_projects(mixture, reader):
    def versions(package):
        page = reader.html(f"/packages/{package}")
        return [text_of(one) for one in re.findall('<li><span class="versions">.*?</summary>', page, re.S)]

    assert versions("linux") == ["6.1.1-1 1 machine", "6.1.1-1 1 machine, running now", "6.1.5-1 1 machine"]
    assert versions("tar") == ["1.34-1 1 machine", "1.34-2 1 machine", "6.1.0 1 machine, in projects"]
    assert "1.52.0-1 2 machines, in containers" in versions("nghttp2")
    assert "containers, which do not count here" in reader.text("/packages/nghttp2")
    for path in "/packages/linux", "/packages/nginx.service":
        assert "1 machine needs it. On 1 machine, the fix is out of reach or awaits" in reader.text(path)
    assert "Every place" in reader.text("/packages/tar") and "Every place" not in reader.text(
        "/packages/shop"
    )


def test_a_flaws_page_says_what_to_do_and_offers_only_what_works(mixture, admin):
    text = admin.text(f"/flaws/{CVE}")
    for remedy in "remove the pin", "sudo pro attach", "mirror current", "Rebuild the image", "Restart what":
        assert text.count(remedy) == 1, remedy
    assert "Accept the risk" in text and "Accept the risk" not in admin.text(f"/flaws/{ADVISORY}")
    assert "exploited flaws. Its severity is high." in admin.text(f"/flaws/{KERNEL}")
    assert "Inc. ." not in text
    marks = re.findall(r'class="mark (\w+)">(?:Critical|High)<', admin.html("/") + admin.html("/updates"))
    assert set(marks) == {"security"}


def test_a_flaws_page_says_that_the_receiver_has_no_feeds(fleet, reader):
    fleet.send(apt(), system=DEBIAN)
    assert "This receiver has no feeds" in reader.text(f"/flaws/{CVE}")
    mixed.load_feeds(fleet.database, fleet.now)
    assert "has no feeds" not in reader.text(f"/flaws/{CVE}")


def test_a_flaws_page_says_that_a_name_with_the_flaw_is_shared(fleet, reader):
    one = Host(fleet, update(type="security", advisories=[CVE]))
    one.run()
    assert "1 has it" in reader.text(f"/flaws/{CVE}") and "Several" not in reader.text(f"/flaws/{CVE}")
    for host in (one.copy(), one) * 4:
        host.run()
    assert "any of them may be the one" in reader.text(f"/flaws/{CVE}")


def test_osvs_id_of_a_distributions_record_leads_to_its_cve(reader):
    assert reader.text(f"/flaws/DEBIAN-{CVE}") == reader.text(f"/flaws/{CVE}")
    assert reader.client.get(f"/?q=alpine-{CVE}").headers["location"] == f"./flaws/{CVE}"
