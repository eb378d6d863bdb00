"""The real agent finds applications that its config does not name, and a real receiver finds their flaws."""

import json

import pytest

from tests.lab import composer, feeds, npm, pypi
from tests.lab.apt import DEBIAN, DEBIAN_12, SECURITY, AptRoot, package
from tests.lab.checking import run_agent
from tests.lab.receiver import OtherReceiver, ReceiverProcess, run_receiver
from tests.lab.systemd_software import LAST_RELEASE, RELEASE, released_install

pytestmark = pytest.mark.system

IGNITION, DJANGO, LODASH = "CVE-2021-3129", "CVE-2021-35042", "CVE-2019-10744"


def application(ecosystem, ghsa, cve, name, introduced, fixed):
    return feeds.npm(
        ghsa, name, cves=[cve], affected=[feeds.affected(ecosystem, name, fixed, introduced=introduced)]
    )


FEEDS = {
    "kev": feeds.kev(IGNITION),
    "epss": feeds.epss({IGNITION: 0.2, DJANGO: 0.9, LODASH: 0.1}),
    "debian": feeds.osv_zip(feeds.debian("CVE-2023-4911", "libc6", "2.36-9")),
    "packagist": feeds.osv_zip(
        application("Packagist", "GHSA-4qwp-7c67-jmcc", IGNITION, "facade/ignition", "2.5.0", "2.5.2")
    ),
    "pypi": feeds.osv_zip(application("PyPI", "GHSA-xpfp-f569-q3p2", DJANGO, "django", "3.2a1", "3.2.5")),
    "npm/all.zip": feeds.osv_zip(application("npm", "GHSA-jf85-cpcp-j695", LODASH, "lodash", "0", "4.17.12")),
}


def report(folder, receiver, hostname, ignition, django, lodash):
    """From a Debian host without a pending update. Only the folder to search is named."""
    (home := folder / hostname).mkdir()
    apt, base = AptRoot(home), package("libc6", "2.36-9")
    apt.identify(DEBIAN_12)
    apt.install(base)
    apt.publish("debian", DEBIAN, base)
    apt.publish("security", SECURITY, base)
    installed = {"laravel/framework": "v8.26.0", "facade/ignition": ignition}
    composer.write_project(home / "srv/shop", installed, require={"laravel/framework": "^8.0"})
    pypi.write_venv(home / "srv/api/venv", {"Django": django})
    npm.put(npm.write_package(home / "srv/chat", dependencies={"lodash": "^4.17.4"}), "lodash", lodash)
    config = (
        f'hostname = "{hostname}"\nsearch = ["{home}/srv"]\ncheckers = ["apt", "composer", "npm", "python"]\n'
    )
    config += f'[npm]\nglobal = false\n[server]\nurl = "{receiver.url}"'
    env = {
        "APT_CONFIG": apt.config,
        "UPDATE_AGENT_TOKEN": receiver.token(hostname),
        "HOME": home,
        "PYTHONPATH": "",
    }
    done = run_agent(home, "run", "--format", "json", config=config, no_proxy="127.0.0.1", **env)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr
    return json.loads(done.stdout)


def test_the_flaws_of_found_projects_reach_patch_first(tmp_path, monkeypatch):
    def rows(query, fields):
        found = receiver.get(f"/api/v1/queries/{query}")["items"]
        return [tuple(row[name] for name in fields.split()) for row in found]

    with feeds.Mirror(**FEEDS) as mirror, ReceiverProcess(tmp_path) as receiver:
        report(tmp_path, receiver, "old", "2.5.1", "3.2", "4.17.4")
        report(tmp_path, receiver, "patched", "2.5.2", "3.2.5", "4.17.12")
        for name, value in {**mirror.variables, "no_proxy": "127.0.0.1"}.items():
            monkeypatch.setenv(name, value)
        receiver.run("feeds", "update")

        assert sorted(mirror.asked()) == sorted(FEEDS)
        assert rows("patch_first/run", "package machines exploited cves") == [
            ("facade/ignition", 1, True, [IGNITION]),
            ("django", 1, False, [DJANGO]),
            ("lodash", 1, False, [LODASH]),
        ]
        for cve, place, fixed in (
            (IGNITION, "shop", "2.5.2"),
            (DJANGO, "api/venv", "3.2.5"),
            (LODASH, "chat", "4.17.12"),
        ):
            assert rows(f"vulnerability/run?id={cve}", "hostname state source fixed_version exploited") == [
                ("old", "fix_not_offered", f"{tmp_path}/old/srv/{place}", fixed, True),
                ("patched", "not_found", None, None, False),
            ]


@pytest.mark.parametrize("commit", [RELEASE, LAST_RELEASE])
def test_a_released_receiver_takes_such_a_report(tmp_path, monkeypatch, commit):
    monkeypatch.setenv("PYTHONPATH", str(released_install(commit)))
    with OtherReceiver(tmp_path) as receiver:
        refusal = run_receiver(receiver.db, "feeds", "import", "none", __file__).stderr
        assert refusal and "packagist" not in refusal  # so it is not today's receiver
        sent = report(tmp_path, receiver, "old", "2.5.1", "3.2", "4.17.4")
        stored = receiver.get("/api/v1/machines/1")["report"]
        if commit == LAST_RELEASE:
            installed = {row["name"] for row in receiver.get("/api/v1/queries/installed/run?name=*")["items"]}
            assert installed >= {"libc6", "facade/ignition", "django", "lodash"}
    assert [one["summary"] for one in stored["checkers"]] == [one["summary"] for one in sent["checkers"]]
