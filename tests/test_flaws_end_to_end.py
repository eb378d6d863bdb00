"""The real agent and package managers, a real receiver, and feeds imported by its command while it runs."""

import json
import random
from urllib.parse import urlencode

import pytest

from protocol.inventory import read_lines
from tests.lab import feeds, rpms
from tests.lab.apt import DEBIAN, DEBIAN_12, SECURITY, AptRoot, package
from tests.lab.checking import run_agent
from tests.lab.debsecan import debsecan
from tests.lab.npm import Registry, isolated_env, put, write_package
from tests.lab.receiver import ReceiverProcess
from tests.lab.tools import need, need_security_source
from tests.lab.wordpress import FakeDirectory, add_plugin, make_core

RAPID_RESET, CAPABILITIES, REDIS = "CVE-2023-44487", "CVE-2026-4878", "CVE-2022-24834"
FILE_MANAGER, LODASH, GHSA = "CVE-2020-25213", "CVE-2019-10744", "GHSA-jf85-cpcp-j695"


class Site:
    def __init__(self, receiver, folder):
        self.receiver, self.folder, self.secret = receiver, folder, receiver.token()

    def load(self, name, content):
        (self.folder / "feed").write_bytes(content)
        self.receiver.run("feeds", "import", name, str(self.folder / "feed"))

    def report(self, hostname, checker, config="", **env):
        (home := self.folder / hostname).mkdir()
        env |= {"UPDATE_AGENT_URL": self.receiver.url, "UPDATE_AGENT_TOKEN": self.secret}
        config = f'hostname = "{hostname}"\ncheckers = ["{checker}"]\n{config}'
        done = run_agent(home, "run", "--format", "json", config=config, no_proxy="127.0.0.1", **env)
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr
        return json.loads(done.stdout)["checkers"][0]

    def rows(self, key, fields, **parameters):
        found = self.receiver.get(f"/api/v1/queries/{key}/run?size=1000&{urlencode(parameters)}")["items"]
        return [tuple(row[name] for name in fields.split()) for row in found]


@pytest.fixture(scope="module")
def site(system_test, tmp_path_factory):
    folder = tmp_path_factory.mktemp("flaws")
    with ReceiverProcess(folder) as receiver:
        site = Site(receiver, folder)
        site.load("kev", feeds.kev(RAPID_RESET, FILE_MANAGER))
        yield site


@pytest.mark.parametrize("config", ["", "inventory = false"], ids=["with-inventory", "without"])
def test_an_exploited_flaw_and_a_point_releases_fix(site, tmp_path, request, config):
    def nghttp2(version):
        return package("libnghttp2-14", version, Source="nghttp2")

    apt, base, name = AptRoot(tmp_path), package("libc6", "2.36-9"), request.node.callspec.id
    apt.identify(DEBIAN_12)
    apt.install(base, nghttp2("1.52.0-1"), package("libcap2", "1:2.66-4+deb12u2"), package("nginx", "1.20"))
    apt.publish("debian", DEBIAN, base, package("libcap2", "1:2.66-4+deb12u3"))
    apt.publish("security", SECURITY, nghttp2("1.52.0-1+deb12u1"))
    apt.publish("vendor", {"Origin": "nginx", "Codename": "bookworm"}, package("nginx", "1.27"))
    site.report(name, "apt", config, APT_CONFIG=apt.config)
    records = (
        feeds.debian(RAPID_RESET, "nghttp2", "1.52.0-1+deb12u1"),
        feeds.debian(CAPABILITIES, "libcap2", "1:2.66-4+deb12u3"),
        feeds.debian("CVE-2024-7347", "nginx", "1.22.1-9+deb12u1"),
    )
    site.load("debian", feeds.osv_zip(*records))
    assert site.rows("patch_first", "package exploited cves", hostname=name) == [
        ("nghttp2", True, [RAPID_RESET]),
        ("libcap2", False, [CAPABILITIES]),
    ]
    assert site.rows("pending_updates", "type", hostname=name, name="libcap2") == [("regular",)]
    assert site.rows("vulnerability", "state", id=RAPID_RESET, hostname=name) == [("update_pending",)]
    assert site.rows("vulnerability", "state", id="CVE-2024-7347", hostname=name) == [("unknown",)]
    assert site.rows("machine_status", "status exploited", hostname=name) == [("security", True)]


def test_a_fix_that_only_pro_has(site, tmp_path):
    apt, installed = AptRoot(tmp_path), [package("libc6", "2.35-0"), package("redis", "5:6.0.16-1ubuntu1")]
    apt.identify({"ID": "ubuntu", "VERSION_ID": "22.04", "VERSION_CODENAME": "jammy"})
    apt.install(*installed)
    for suite in "jammy", "jammy-security":
        apt.publish(
            suite, {"Origin": "Ubuntu", "Label": "Ubuntu", "Suite": suite, "Codename": "jammy"}, *installed
        )
    site.report("ubuntu", "apt", APT_CONFIG=apt.config)
    fix = feeds.ubuntu_fix(REDIS, "redis", "5:6.0.16-1ubuntu1+esm1", pocket="esm-apps")
    site.load("ubuntu-jammy", feeds.ubuntu("jammy", fix))
    assert site.rows("vulnerability", "status state reason", id=REDIS, hostname="ubuntu") == [
        ("ok", "fix_not_offered", "The fix needs Ubuntu Pro.")
    ]


def test_an_exploited_plugin(site, tmp_path):
    blog = make_core(tmp_path / "blog")
    add_plugin(blog / "wp-content", "wp-file-manager", "6.0")
    site.load(
        "wordfence", feeds.wordfence(feeds.wordfence_record("wp-file-manager", "6.9", cve=FILE_MANAGER))
    )
    with FakeDirectory() as api:
        api.plugins = {"wp-file-manager": "8.0"}
        site.report("blog", "wordpress", f'[wordpress]\napi_url = "{api.url}"\nsites = ["{blog}"]')
    assert site.rows("patch_first", "package exploited", hostname="blog") == [("wp-file-manager", True)]
    assert site.rows("vulnerability", "state source fixed_version", id=FILE_MANAGER, hostname="blog") == [
        ("update_pending", str(blog), "6.9")
    ]
    assert site.rows("machine_status", "status exploited", hostname="blog") == [("updates", True)]


def test_an_npm_advisory_under_its_cve(site, tmp_path):
    need("npm")
    app = tmp_path / "app"
    write_package(app, name="app", dependencies={"lodash": "^4.17.4"})
    put(app, "lodash", "4.17.4")
    with Registry() as registry:
        registry.publish("lodash", "4.17.4", "4.17.21")
        registry.advise("lodash", "<4.17.12")
        registry.advisories["lodash"][0]["url"] = f"https://advisories.example/{GHSA}"
        env = isolated_env(tmp_path / "home", registry) | {"npm_config_registry": registry.address}
        env.pop("no_proxy", None)
        site.report("node", "npm", f'[npm]\nglobal = false\nprojects = ["{app}"]', **env)
    site.load("npm", feeds.osv_zip(feeds.npm(GHSA, "lodash", "4.17.12", cves=[LODASH])))
    assert site.rows("patch_first", "package cves", hostname="node") == [("lodash", [LODASH])]
    assert site.rows("vulnerability", "state source", id=LODASH, hostname="node") == [
        ("update_pending", str(app))
    ]


def test_a_dnf_advisorys_cves(site, tmp_path):
    need("dnf")
    (tmp_path / "build").mkdir()
    root = rpms.world(tmp_path).root
    files = rpms.build(tmp_path / "build", {"current-2-1.noarch": ""})
    cves = ("CVE-2023-35945", RAPID_RESET)
    root.offer(files.values(), [rpms.Advisory("RLSA-2023:5838", "security", "Low", list(files), cves=cves)])
    site.report("rocky", "dnf", f'[dnf]\nroot = "{root.path}"')
    assert site.rows("patch_first", "package cves", hostname="rocky")[0] == (
        "current",
        [RAPID_RESET, cves[0]],
    )
    assert site.rows("vulnerability", "state package", id=cves[0], hostname="rocky") == [
        ("update_pending", "current")
    ]


def compare_with_debsecan(site, fixes, entry):
    """Gives the CVEs that both find. debsecan does not tell vendors' builds and idle kernels apart."""
    site.load("debian", feeds.osv_zip(*(feeds.debian(*fix) for fix in fixes)))
    lines = read_lines(entry["inventory"][0]["packages"].split("\n"))
    plain = {line.name.partition(":")[0] for line in lines if not line.mark}
    theirs = {cve for cve, name in debsecan(site.folder, fixes) if name in plain}
    states = {cve: site.rows("vulnerability", "state", id=cve, hostname="real") for cve, _, _ in fixes}
    assert {cve for cve, found in states.items() if {*found} - {("not_found",), ("unknown",)}} == theirs
    pending = {cve for cve, found in states.items() if ("update_pending",) in found}
    fixable = pending | {cve for cve, found in states.items() if ("fix_not_offered",) in found}
    assert {cve for (cves,) in site.rows("patch_first", "cves", hostname="real") for cve in cves} == fixable
    return theirs, pending


def test_on_this_machines_packages_the_cves_are_debsecans(site):
    need_security_source()
    entry = site.report("real", "apt")
    lines = read_lines(entry["inventory"][0]["packages"].split("\n"))
    sources = sorted({line.source for line in lines if not line.mark})
    offered = {
        (one.get("source_package", one["name"]), one.get("new_source_version", one["new_version"]))
        for one in entry["updates"]
        if "ecosystem" in one and not one["name"].startswith("linux-image")
    }
    offered -= set(sources)  # rebuilds
    pick = random.Random(1)
    chosen = [*pick.sample(sources, 15), *pick.sample(sorted(offered), min(len(offered), 15))]
    steps = [(name, version + beyond) for name, version in chosen for beyond in ("", "+z")]
    fixes = [(f"CVE-2026-{1000 + number}", *step) for number, step in enumerate(steps)]
    found, pending = compare_with_debsecan(site, fixes, entry)
    assert len(chosen) <= len(found) < len(fixes)
    assert pending >= {cve for cve, *step in fixes if tuple(step) in offered}
