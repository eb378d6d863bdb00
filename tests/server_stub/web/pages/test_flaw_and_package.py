"""The pages about one flaw and one package, the search for them, and the links between all pages."""

import html
import re
from urllib.parse import parse_qs, quote, urljoin, urlsplit

import pytest

from tests.lab import feeds, news
from tests.lab.flaws import DEBIAN, apt, deb, inventory, load, rows
from tests.lab.fleet import bearer, checker, update
from tests.lab.news import ADVISORY, CVE, LATER, name
from tests.lab.pages import boxes, chosen_by, text_of

FLAW, PACKAGE = f"/flaws/{CVE}", "/packages/nghttp2"


@pytest.fixture
def the_news(fleet):
    fleet.wait(days=10)
    news.fill(fleet.database, fleet.agent, fleet.now)


def hosts(*numbers):
    return [name(number) for number in numbers]


def groups(page):
    """By the id of each group of verdicts, its machines."""
    found = re.findall(r'<(?:section|details) id="(\w+)".*?</ul>', page, re.S)
    parts = re.split(r'<(?:section|details) id="\w+"', page)[1:]
    return {id: re.findall("<li><b><a[^>]*>(.*?)</a>", part) for id, part in zip(found, parts, strict=True)}


def links(visitor, path):
    found = re.findall('<a [^>]*href="(.*?)"[^>]*>(.*?)</a>', visitor.html(path), re.S)
    return [(urljoin(path, html.unescape(href)), text_of(text)) for href, text in found]


def accept(fleet, **what):
    body = {"reason": "Waits for a migration", "until": "2099-01-01", **what}
    token = fleet.token("boss", "admin")
    assert fleet.client.post("/api/v1/exceptions", json=body, headers=bearer(token)).status_code == 201


def test_a_flaws_page_leads_with_the_answer_and_groups_the_machines_as_the_query_does(
    the_news, fleet, reader
):
    text, page = reader.text(FLAW), reader.html(FLAW)
    said = f"{CVE} 15 have it , 3 unknown , 22 do not {news.TITLE} Details of {CVE} It is being exploited"
    assert text.startswith(said)
    assert "since 10 Oct 2023. Its severity is high. The chance of an exploit within 30 days is 94.4%" in text
    assert f"nghttp2 in Debian 12 is fixed in {news.FIXED}" in text
    verdicts = rows(fleet, "vulnerability", "state hostname reason", id=CVE)
    assert [(state, host) for state, some in groups(page).items() for host in some] == [
        verdict[:2] for verdict in verdicts
    ]
    plain = text.replace(" ", "")
    assert all(f"{host}{reason}".replace("`", "").replace(" ", "") in plain for _, host, reason in verdicts)
    assert f"{name(17)} It sends no inventory; a check failed" in text
    assert '<details id="not_found" class="card fold">' in page and 'class="mark' not in page

    for spelling in CVE.lower(), CVE[4:], ADVISORY:
        assert groups(reader.html(f"/flaws/{spelling}")) == groups(page)
    assert "8 have it , 1 unknown , 11 do not" in reader.text(f"{FLAW}?tag=web")
    assert "It is not in CISA's catalogue" in reader.text(f"/flaws/{LATER}")


def test_a_flaw_that_no_feed_names_is_unknown_everywhere(fleet, reader):
    fleet.send(apt(), system=DEBIAN)
    text = reader.text("/flaws/CVE-2026-0001")
    assert "0 have it , 1 unknown , 0 do not No feed names CVE-2026-0001" in text
    answer = reader.client.get("/flaws/heartbleed")
    assert answer.status_code == 404 and "like CVE-2023-44487" in text_of(answer.text)


def test_a_machine_counts_once_and_a_large_group_has_pages(fleet, reader):
    sites = [f"/srv/{number}" for number in range(5)]
    for number in range(51):
        found = inventory("npm", ("lodash", "1.0.0" if number else "2.0.0"), sources=sites)
        fleet.send(checker(name="npm", inventory=[found]), hostname=f"h{number:02}")
    fleet.send(checker(name="npm", inventory=[inventory("npm", ("lodash", "1.0.0"))]), hostname="last")
    load(fleet, npm=[feeds.npm("GHSA-jf85-cpcp-j695", "lodash", "2.0.0", cves=[CVE])])
    assert "51 have it , 0 unknown , 1 does not" in reader.text(FLAW)
    assert "All 5 places" in reader.text(FLAW) and "unknown whether it is being exploited" in reader.text(
        FLAW
    )
    [onward] = [href for href, text in links(reader, FLAW) if text == "Next"]
    assert onward.endswith("#fix_not_offered")
    assert groups(reader.html(onward)) == {"fix_not_offered": ["last"], "not_found": ["h00"]}
    assert "ansible-playbook" not in reader.text(FLAW)


def test_a_flaw_without_a_cve_has_a_page_with_its_notice(fleet, reader):
    record = feeds.wordfence_record("forms", "2", cve=None, title="<b>Bold</b>")
    load(fleet, wordfence=feeds.wordfence(record))
    plugin = update("Forms", "1", "2", type="plugin", ecosystem="wordpress-plugin", source_package="forms")
    fleet.send(checker(plugin, name="wordpress"))
    [link] = {href for href, _ in links(reader, "/packages/forms") if "/flaws/" in href}
    assert "1 has it" in reader.text(link) and feeds.NOTICE in reader.text(link)
    assert "&lt;b&gt;Bold" in reader.html(link)


def test_a_packages_page_says_why_who_by_when_and_what_to_run(the_news, fleet, reader):
    text = reader.text(PACKAGE)
    assert text.startswith("nghttp2 18 machines need it, 15 for an exploited flaw , and 3 are overdue .")
    assert f"among them {CVE} , which is being exploited" in text and LATER in text
    assert "3 machines may have it unseen" in text
    for path in PACKAGE, "/packages/libnghttp2-14", "/packages/NGHTTP2", "/updates?name=nghttp2":
        assert reader.names(path) == hosts(*range(15), 18, 19, 20)
    listed = reader.rows(PACKAGE)
    assert "Overdue since 8 Mar 2026" in listed[0] and "Due 18 Mar 2026" in listed[3]
    assert "Lift the hold" in listed[12] and "its mirror current" in listed[13]
    assert "Exploited" in listed[14] and "Exploited" not in listed[15]

    shared, other, ansible, to_copy = boxes(reader.html(PACKAGE))
    assert (shared, other) == (news.SHARED, news.OTHER) and "On 12 machines, for apt" in text
    assert to_copy.split("\n") == chosen_by(fleet, ansible) == reader.names(PACKAGE)
    assert (
        "\nansible-playbook update_agent.fleet.patch --limit @hosts -e update_agent_packages=nghttp2\n"
        in ansible
    )


def test_the_lines_for_ansible_choose_what_the_page_has_chosen(the_news, fleet, reader):
    accept(fleet, hostname=name(0), package="nghttp2")
    for path, numbers in {
        f"{FLAW}?tag=web": range(2, 15, 2),
        f"/flaws/{ADVISORY}": range(1, 15),
        f"{PACKAGE}?tag=web": [*range(2, 15, 2), 18, 20],
        "/packages/tzdata?tag=db": range(21, 40, 2),
        "/?status=overdue&tag=web": [2],
        "/reports/overdue?tag=-web": [1],
        f"/reports/findings?cve={LATER}&hostname=*-1?.*": [*range(10, 15), 18, 19],
        "/?status=exploited&tag=db&tag=web": range(1, 15),
        "/?status=security&tag=db": [*range(1, 12, 2), 19],
    }.items():
        [lines] = [box for box in boxes(reader.html(path)) if "ansible" in box]
        assert chosen_by(fleet, lines) == hosts(*numbers), path
    assert f"{name(0)} Accepted by an exception" in reader.text(PACKAGE)
    assert reader.text(FLAW).count("Accepted by an exception") == 1


@pytest.mark.parametrize("package", ["{{ lookup('pipe', 'id') }}", "a b", "-x", "a,b", "lib*", "$(id)"])
def test_a_hostile_name_gets_into_no_command(fleet, reader, package):
    for hostname in "web-01", "all", "-oProxyCommand=x", "web*":
        fleet.send(checker(update(package, type="security")), hostname=hostname, tags=["a; id"])
    assert boxes(reader.html(f"/packages/{quote(package)}")) == ["web-01"]
    [lines] = boxes(reader.html("/?status=security&tag=a;+id"))
    assert chosen_by(fleet, lines) == ["web-01"]


def test_versions_are_in_their_own_order(the_news, fleet, reader):
    def versions(package):
        return re.findall('<li><span class="versions">(.*?)<', reader.html(f"/packages/{package}"))

    assert versions("openssl") == versions("libssl3") == ["3.0.2-1", "3.0.9-1", "3.0.18-1"]
    assert "3.0.2-1 13 machines" in reader.text("/packages/openssl")
    order = ["1.0.0-beta.2", "1.0.0-beta.11", "1.0.0", "1.10.0"]
    found = [inventory("npm", ("@babel/core", one), sources=[f"/{one}"]) for one in reversed(order)]
    fleet.send(checker(name="npm", inventory=found))
    assert versions("@babel/core") == versions("%40babel%2Fcore") == order
    for version in "v10", "latest", "v9":
        fleet.send(checker(update("tool", version), name="own"), hostname=version)
    assert versions("tool") == ["v9", "v10", "latest"]


def test_a_namesake_on_another_teams_machine_changes_no_order(fleet, reader):
    order = ["1.0.0-beta.2", "1.0.0"]
    found = [inventory("npm", ("semver", one), sources=[f"/{one}"]) for one in order]
    fleet.send(checker(name="npm", inventory=found), tags=["web"])
    other = inventory("pypi", ("semver", "3.0.0"), sources=["/srv/venv"])
    fleet.send(checker(name="python", inventory=[other]), hostname="db")
    assert re.findall('<li><span class="versions">(.*?)<', reader.html("/packages/semver?tag=web")) == order


@pytest.mark.system
def test_one_machines_many_versions_hide_no_other_machines_older_one(fleet, reader):
    many = (("tool", f"1.0.{number}") for number in range(50_001))
    fleet.send(checker(name="npm", inventory=[inventory("npm", *many, sources=["/srv/a"])]))
    old = inventory("npm", ("tool", "0.1.0"), sources=["/srv/a"])
    for hostname in "web-02", "web-03":
        fleet.send(checker(name="npm", inventory=[old]), hostname=hostname)
    text = reader.text("/packages/tool")
    assert "Every place 0.1.0 2 machines" in text and "These are only the oldest." in text
    assert "1.0.58 1 machine" in text and "1.0.59 " not in text


def test_every_name_leads_to_its_own_page(fleet, reader):
    names = ["@babel/core", "..", "a/../b", "a//b/", "50% off?#", "Ünï cödé", "c++", "a\\b"]
    fleet.send(checker(*map(update, names)))
    found = {text: href for href, text in links(reader, "/machines/1") if "packages" in href}
    assert found.keys() == set(names)
    for package, link in found.items():
        assert reader.text(link).startswith(f"{package} 1 machine needs it")
        assert ("/machines/1", "web-01") in links(reader, link)
    assert "No machine has reported a package of this name" in reader.text("/packages/nothing")


def test_the_search_finds_hosts_packages_and_flaws_together(the_news, fleet, reader):
    fleet.send(apt(installed=[("openssl-provider", "1"), ("tool-2023", "1")]), hostname="build-2023")

    def found(text):
        answer = reader.client.get("/", params={"q": text})
        page = answer.text.partition('id="summary"')[2]
        return answer.headers.get("location") or re.findall(
            r'href="\./((?:flaws|packages|machines)/.*?)"', page
        )

    assert found("2023") == [f"flaws/{CVE}", "packages/tool-2023", "machines/41"]
    assert found("openssl*") == found("OpenSSL") == ["packages/openssl", "packages/openssl-provider"]
    assert found("*ssl?") == ["packages/libssl3"] and found("build-*") == ["machines/41"]
    assert found(" cve-2023-44487 ") == found("2023-44487") == f".{FLAW}"
    assert found("dsa-5523-1") == f"./flaws/{ADVISORY}" and found("tzdata") == "./packages/tzdata"
    assert found("CVE-2024") == [f"flaws/{LATER}"] and found("%") == found("_") == []


def test_the_updates_page_has_patch_firsts_order_and_marks(the_news, fleet, reader):
    urgent = deb("aaa", "1", "2", type="security", priority="critical")
    fleet.send(apt(urgent, deb("zlib1g", "1", "2", "zlib"), deb("curl", "1", "2")), system=DEBIAN)
    records = [feeds.debian(CVE, "nghttp2", news.FIXED), feeds.debian("CVE-2026-1000", "zlib", "2")]
    load(fleet, debian=records)
    assert rows(fleet, "patch_first", "package") == ["nghttp2", "zlib", "aaa"]
    assert reader.names("/updates") == ["libnghttp2-14", "zlib1g", "aaa", "tzdata", "curl"]
    first = reader.rows("/updates")[0]
    assert first.startswith(f"Exploited EPSS 94.4% libnghttp2-14 nghttp2 apt · {CVE} on 13 of them")
    assert first.endswith(" 16") and reader.rows("/updates?tag=web")[0].endswith(" 9")
    assert reader.names("/updates?q=zlib") == ["zlib1g"] and reader.names("/updates?q=ng*") == [
        "libnghttp2-14"
    ]


def test_a_chosen_tag_stays_through_every_link_and_search_and_each_page_names_it(the_news, admin):
    seen, due = set(), ["/?tag=web&tag=db", "/?q=ng&tag=web&tag=db"]
    while due:
        path = admin.client.get(due.pop(), follow_redirects=True).url.raw_path.decode()
        assert "with the tag web or db" in admin.text(path), path
        for form in re.findall('<form[^>]*role="search".*?</form>', admin.html(path), re.S):
            assert re.findall('name="tag" value="(.*?)"', form) == ["web", "db"], path
        for href, text in links(admin, path):
            place, asked = urlsplit(href).path, parse_qs(urlsplit(href).query)
            chooses = re.fullmatch(r"Clear|Show (all|every machine)|(web|db)( \d+)?", text)
            if href.startswith("/") and not chooses and "format" not in asked:
                assert asked.get("tag") == ["web", "db"], (path, text)
                if (kind := (re.sub(r"\d+", "", place), *asked)) not in seen:
                    seen.add(kind)
                    due.append(href)
    assert {"/flaws/CVE--", "/packages/nghttp", "/machines/", "/updates", "/reports/overdue"} <= {
        place for place, *_ in seen
    }


def test_every_hostname_package_and_flaw_is_a_link(the_news, fleet, reader):
    fleet.send(apt(), hostname=name(1), system=DEBIAN)
    for path in "/", "/updates", FLAW, PACKAGE, "/machines/2", "/machines/13", "/machines/14":
        page = reader.html(path).partition("<main")[2]
        unlinked = text_of(
            re.sub(r'<(a|pre|h1|title)\b.*?</\1>|<span class="unseen">.*?</span>', "", page, flags=re.S)
        )
        assert not re.findall(r"ip-10|(?<!A flaw in )nghttp2|CVE-\d|tzdata", unlinked), path


def test_feed_warnings_fold_into_one_line(the_news, fleet, reader):
    fleet.wait(days=20)
    for path in "/", "/updates", FLAW, PACKAGE, "/machines/1":
        [folded] = re.findall('<details class="notice.*?</details>', reader.html(path), re.S)
        assert "(3 warnings)" in text_of(folded.partition("</summary>")[0]) and folded.count("<p>") == 3


def test_a_failed_check_keeps_the_earlier_command_and_names_the_doctor(fleet, reader):
    fleet.send(checker(update(), update_hint="apt upgrade"), checker(name="npm", update_hint="npm update"))
    for _ in range(2):
        fleet.send(checker(error=f"No mirror answers at {fleet.wait(hours=1)}."), checker(name="npm"))
    assert boxes(reader.html("/machines/1")) == boxes(reader.html("/packages/curl"))[:1] == ["apt upgrade"]
    assert "sudo update-agent doctor" in reader.text("/machines/1")
    fleet.send(checker(update()))
    assert boxes(reader.html("/machines/1")) == []


def test_a_machine_whose_fix_is_out_of_reach_says_what_to_do(the_news, reader):
    assert "make sure that its security source is on" in reader.text("/machines/14")
    assert "Lift the hold" in reader.text("/machines/13")


def test_signing_in_leads_on_to_the_page_that_was_asked_for(fleet, reader):
    reader.client.cookies.clear()
    for path in "/flaws/RLSA-2025:1266?tag=web", "/packages/@babel/core", "/packages/libstdc++6":
        [wanted] = parse_qs(urlsplit(reader.client.get(path).headers["location"]).query)["next"]
        onward = reader.sign_in(fleet.reader, next=wanted).headers["location"]
        assert reader.html(urljoin("/login", onward)).count("<h1>") == 1 and onward == f"./{wanted}"
        reader.client.cookies.clear()
