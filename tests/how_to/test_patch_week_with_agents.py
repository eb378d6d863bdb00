"""A week like that of docs/how-to/patch-week.md, with the real agent, apt, unattended-upgrades and webhooks.

The receiver runs in this process, on a clock that the test moves. The times in a report move with it.
"""

import json
import sys
from contextlib import ExitStack, closing
from datetime import date, datetime, timedelta
from types import SimpleNamespace

import pytest

from server_stub.store.schema import open_database
from tests.lab import feeds
from tests.lab.alerts import Alerts, hook_url, messages
from tests.lab.apt import DEBIAN, DEBIAN_12, SECURITY, AptRoot, package
from tests.lab.automatic import Debian, with_unattended_upgrades
from tests.lab.checking import run_agent
from tests.lab.deadlines import EXPLOITED, set_aside
from tests.lab.flaws import load, rows, run
from tests.lab.fleet import Fleet, iso
from tests.lab.pages import Visitor
from tests.lab.web import Reply, WebServer

pytestmark = pytest.mark.timeout(1500)  # a new machine first builds the container's root

BASE, DAY = package("libc6", "1"), timedelta(days=1)
OLD = package("libnghttp2-14", "1.52.0-1", Source="nghttp2"), package("tzdata", "2024a-0")
NEW = package("libnghttp2-14", "1.52.0-1+deb12u1", Source="nghttp2"), package("tzdata", "2024b-0")
FEEDS = {"debian": [feeds.debian(EXPLOITED, "nghttp2", NEW[0]["Version"])], "kev": feeds.kev(EXPLOITED)}
# Its admin named a suite, and Debian has moved on since.
MISTAKE = """#clear Unattended-Upgrade::Origins-Pattern;
Unattended-Upgrade::Origins-Pattern { "a=testing-security"; };"""


def moment(text):
    return datetime.fromisoformat(text.replace("Z", "+00:00"))


class Host:
    """With a booted `machine`, it has unattended-upgrades. The start of its name is its tag."""

    def __init__(self, name, folder, installed, machine=None):
        self.folder, self.machine = folder, machine
        self.config = f'hostname = "{name}"\ntags = ["{name.partition("-")[0]}"]\ncheckers = ["apt"]\n'
        self.config += '[apt]\nrefresh = "always"\n'  # its own clock does not move on
        self.apt = Debian(folder, machine) if machine else AptRoot(folder)
        self.apt.install(BASE, *installed)
        self.apt.publish("main", DEBIAN, BASE)
        self.apt.publish("security", SECURITY, BASE)
        if machine:
            self.apt.deploy()
            machine.write("/root/agent.toml", self.config)
            for job in "apt-daily", "apt-daily-upgrade":
                machine.schedule(job, date.today() + 2 * DAY)  # noqa: DTZ011
        else:
            self.apt.identify(DEBIAN_12)

    def check(self):
        if self.machine:
            command = f"UPDATE_AGENT_CONFIG=/root/agent.toml {sys.executable} -m agent run --format json"
            self.report = self.machine.sh(command)
        else:
            done = run_agent(
                self.folder, "run", "--format", "json", config=self.config, APT_CONFIG=self.apt.config
            )
            assert done.returncode == 0, done.stdout + done.stderr
            self.report = done.stdout

    def night(self):
        """The packages that unattended-upgrades installs."""
        self.machine.sh("rm -f /var/lib/apt/periodic/*")  # or it would not run twice on one real day
        return list(self.apt.night())

    def send(self, fleet):
        """Its last report, as if it was made now."""
        report = json.loads(self.report)
        later, updater = fleet.now - moment(report["timestamp"]), report["checkers"][0]["automatic_updates"]
        updater |= {key: iso(moment(time) + later) for key, time in updater.items() if key.endswith("_at")}
        answer = fleet.post(report | {"timestamp": iso(fleet.now)})
        assert answer.status_code == 201, answer.text


@pytest.fixture
def week(system_test, tmp_path):
    with ExitStack() as stack:
        healthy, broken = (stack.enter_context(with_unattended_upgrades(tmp_path)) for _ in range(2))
        hosts = {
            name: Host(name, tmp_path / name, *rest)
            for name, *rest in [
                ("web-01", OLD, healthy),
                ("web-02", OLD[:1]),
                ("web-03", NEW),
                ("db-01", OLD, broken),
                ("db-02", OLD[:1]),
            ]
        }
        broken.write("/etc/apt/apt.conf.d/90mistake", MISTAKE)
        database = stack.enter_context(closing(open_database(str(tmp_path / "receiver.db"), create=True)))
        fleet = stack.enter_context(Fleet(database))
        hooks = {team: stack.enter_context(WebServer(lambda _: Reply(200))) for team in ("web", "db")}
        alerts = Alerts(fleet, *(f"{team}={hook_url(hook.server_port)}" for team, hook in hooks.items()))
        yield SimpleNamespace(hosts=hosts, fleet=fleet, hooks=hooks, alerts=alerts)


def test_a_patch_week(week):
    hosts, fleet = week.hosts, week.fleet

    def check(*names):
        for name in names:
            hosts[name].check()
            hosts[name].send(fleet)

    def release(*fixes):
        for host in hosts.values():
            host.apt.publish("security", SECURITY, BASE, *fixes)

    def let_pass(days):
        week.alerts.listen(24 * days, lambda: [host.send(fleet) for host in hosts.values()], step=12)

    def told():
        week.alerts.window()
        new = {team: messages(hook) for team, hook in week.hooks.items() if hook.requests}
        for hook in week.hooks.values():
            hook.requests.clear()
        return new

    # A fix that installs itself is not told. A broken updater is, with its cause.
    release(NEW[1])
    check(*hosts)
    new = told()
    [alert] = new.pop("db")
    assert new == {} and "Automatic updates fail on db-01" in alert and "No pattern allows" in alert
    assert "tzdata 2024b-0" in alert and "web-01" not in alert
    assert Visitor(fleet, fleet.reader).names("/?status=updater_broken") == ["db-01"]
    assert (hosts["web-01"].night(), hosts["db-01"].night()) == (["tzdata"], [])
    check("web-01")
    let_pass(1)
    assert told() == {}

    # Each team hears of the exploited flaw on its own machines, and nobody of one in maintenance.
    set_aside(fleet, days=2, hostname="web-02", reason="Moving racks")
    release(*NEW)
    check("web-01", "web-02", "db-01", "db-02")
    load(fleet, **FEEDS)
    new = told()
    [to_web], [to_db] = new["web"], new["db"]
    assert to_web.startswith(f"Exploited: {EXPLOITED} on web-01") and "web-02" not in to_web
    assert f"{EXPLOITED} in nghttp2" in to_db and "db-01" in to_db and "db-02" in to_db
    assert "db-0" not in to_web and "web-0" not in to_db and "Automatic updates fail" not in to_db

    # apt gives both fixes the same priority, and yet their deadlines differ.
    assert set(rows(fleet, "pending_updates", "priority")) == {"high"}
    due = rows(fleet, "overdue", "hostname package urgent_since due_at", within_days=30)
    assert {(name, package): moment(end) - moment(start) for name, package, start, end in due} == {
        **{(name, "nghttp2"): 7 * DAY for name in ("web-01", "web-02", "db-01", "db-02")},
        ("db-01", "tzdata"): 30 * DAY,
    }

    # One request leaves a package for later, and records who approved that.
    set_aside(fleet, days=60, hostname="db-02", package="nghttp2", reason="Waits for the migration")
    assert rows(fleet, "exceptions", "hostname reason created_by", kind="accepted_risk") == [
        ("db-02", "Waits for the migration", "ops")
    ]

    assert hosts["web-01"].night() == ["libnghttp2-14"]
    check("web-01")
    let_pass(2)
    new = told()
    [alert] = new.pop("web")
    assert new == {} and "Maintenance has ended on web-02" in alert and "nghttp2 (exploited)" in alert
    hosts["web-02"].apt.paste(json.loads(hosts["web-02"].report)["checkers"][0]["update_hint"])
    check("web-02")
    [alert] = told()["web"]
    assert alert.startswith("Resolved: nghttp2")

    # The missed deadline is told once, to its team. The broken updater is not told again.
    let_pass(8)
    new = told()
    [alert] = new.pop("db")
    assert new == {} and alert.startswith("Overdue: nghttp2 on db-01") and "db-02" not in alert
    assert fleet.ask("/api/v1/queries/overdue/run?format=hosts").text == "db-01\n"
    assert "1 accepted" in run(fleet, "overdue")["warnings"][0]

    # A patched machine differs from one that never had the flaw.
    load(fleet, **FEEDS)  # an old feed would clear no machine
    assert rows(fleet, "patched", "hostname package from_version to_version cves on_time") == [
        ("web-02", "nghttp2", "1.52.0-1", "1.52.0-1+deb12u1", [EXPLOITED], True),
        ("web-01", "nghttp2", "1.52.0-1", "1.52.0-1+deb12u1", [EXPLOITED], True),
        ("web-01", "tzdata", "2024a-0", "2024b-0", [], True),
    ]
    fixed_at = dict(rows(fleet, "patched", "hostname fixed_at", cve=EXPLOITED))
    assert sorted(rows(fleet, "vulnerability", "hostname state fixed_at", id=EXPLOITED)) == [
        ("db-01", "update_pending", None),
        ("db-02", "update_pending", None),
        ("web-01", "not_found", fixed_at["web-01"]),
        ("web-02", "not_found", fixed_at["web-02"]),
        ("web-03", "not_found", None),
    ]
