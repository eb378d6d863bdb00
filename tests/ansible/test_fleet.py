"""The two how-to pages' own commands, with the real Ansible, sshd, Caddy and apt on Debian 12 and 13.

The tests follow one fleet from blank hosts on, and so run in their order.
"""

import json
import re
import shlex
from pathlib import Path

import pytest

from tests.lab import feeds
from tests.lab.ansible_fleet import EXPLOITED, FIXED, OLD, RECEIVER, Fleet, recap
from tests.lab.apt import package
from tests.lab.systemd_software import command, commands, snippet
from tests.lab.tools import wait_for

pytestmark = pytest.mark.timeout(1800)  # a new machine first builds the containers' roots

ROLL_OUT, PATCH_DAY = "how-to/roll-out.md", "how-to/patch-day.md"
THREE_LINES = snippet(PATCH_DAY, "@hosts\nupdate-receiver")
SECRET = re.compile(r"ua_[\w-]{40}|hook-secret")
HOSTILE = "{{ lookup('pipe', 'touch /tmp/harmed') }} $(touch /tmp/harmed); -oops"
VARIABLES = {
    "group_vars/update_receiver.json": {
        "update_agent_receiver_env": {"UPDATE_RECEIVER_DUE_URGENT": "1s", "LAB": 'hook-secret "$x" \\n'}
    },
    "host_vars/web-02.json": {"ansible_user": "admin"},
    "host_vars/web-01.yml": "update_agent_config:\n  ignore: [{name: lab-other, until: 2099-01-31}]\n",
}
OWN_CONFIG = '# Ask Kim first.\ntags = ["old"]  # for the alerts\n\n[apt]\ntimeout = "9m"\n'
# Stands in for a reboot, which would end a container. Under its boot id lies another.
SHUTDOWN = "#!/bin/sh\nrm /run/reboot-required; umount /proc/sys/kernel/random/boot_id\n"


def follow(fleet, page, holding, more="", **options):
    return fleet.sh(f"{command(page, holding).strip()} {more}", **options)


def rows(fleet, query):
    return json.loads(fleet.control.sh(f"update-receiver {query}"))["items"]


def changed(output):
    return {host for host, counts in recap(output).items() if counts["changed"]}


def versions(fleet):
    return {name: host.versions() for name, host in fleet.hosts.items()}


def tokens(fleet):
    return {name: host.sh("cat /etc/update-agent/token") for name, host in fleet.hosts.items()}


def test_no_command_of_the_pages_is_left_out():
    source = Path(__file__).read_text()
    for name, page in ("ROLL_OUT", ROLL_OUT), ("PATCH_DAY", PATCH_DAY):
        followed = re.findall(rf'(?:fleet, |command\(){name}, "([^"]+)"', source)
        blocks = {block for block in commands(page) if block.endswith("\n") and block not in THREE_LINES}
        assert {command(page, holding) for holding in followed} >= blocks


@pytest.fixture(scope="module")
def fleet(system_test):
    """After the roll-out. The receiver's machine has the flaw too, but not the tag."""
    with Fleet() as fleet:
        web = fleet.hosts["web-01"]
        web.install_old(fleet.archives["web-01"], "libpq5", "lab-other")
        web.sh("apt-mark hold libpq5; apt-mark auto libnghttp2-14")
        fleet.hosts["db-01"].write("/etc/update-agent/config.toml", OWN_CONFIG)
        assert "was installed successfully" in follow(fleet, ROLL_OUT, "ansible-galaxy")
        follow(fleet, ROLL_OUT, "make deb wheel")
        fleet.control.write("/etc/ansible/hosts", snippet(ROLL_OUT, "[update_receiver]"))
        for name, content in VARIABLES.items():
            text = content if isinstance(content, str) else json.dumps(content)
            fleet.control.write(f"/etc/ansible/{name}", text)
        assert follow(fleet, ROLL_OUT, "-m ping").count("SUCCESS") == 4
        fleet.first_run = follow(fleet, ROLL_OUT, "fleet.install", "-vvv --diff")
        yield fleet


def test_from_nothing_every_host_reports_under_its_name_in_the_inventory(fleet):
    machines = {row["hostname"]: (row["tags"], row["check_failed"]) for row in rows(fleet, "status --json")}
    assert machines == {name: ([] if name == RECEIVER else ["prod"], False) for name in fleet.hosts}
    listed = follow(fleet, ROLL_OUT, "update-receiver status")
    assert all(name in listed for name in fleet.hosts) and re.search("^web-01 +prod$", listed, re.M)
    assert len(set(tokens(fleet).values())) == 4
    config = fleet.hosts["db-01"].sh("cat /etc/update-agent/config.toml")
    assert OWN_CONFIG.replace("old", "prod") in config and f'url = "https://{RECEIVER}"' in config


def test_no_secret_is_in_ansibles_output_or_a_journal(fleet):
    assert "EXEC" in fleet.first_run and not SECRET.search(fleet.first_run)
    for host in fleet.hosts.values():
        logged = host.sh("journalctl --output=verbose; grep -rIs '' /tmp /root/.ansible/tmp /home || true")
        assert "ansible" in logged and not SECRET.search(logged)
    pid = fleet.control.show("update-receiver", "MainPID")
    assert 'LAB=hook-secret "$x" \\n\0' in fleet.control.sh(f"cat /proc/{pid}/environ")


def test_the_backup_keeps_a_week_and_can_be_restored(fleet):
    assert fleet.control.show("update-receiver-backup.timer", "ActiveState") == "active"
    assert SECRET.match(follow(fleet, ROLL_OUT, "--scope admin"))
    fleet.sh("systemctl start update-receiver-backup; systemctl start update-receiver-backup")
    [name] = fleet.sh("ls -A /var/lib/update-receiver-backups/").split()
    assert re.fullmatch(r"[A-Z][a-z]+day\.db", name)
    fleet.sh(f"update-receiver copy-to /root/restored.db --db /var/lib/update-receiver-backups/{name}")
    assert len(rows(fleet, "status --json --db /root/restored.db")) == 4


def test_a_second_run_changes_nothing(fleet):
    before = tokens(fleet)
    output = follow(fleet, ROLL_OUT, "fleet.install", pypi=True)
    assert (len(recap(output)), changed(output), tokens(fleet)) == (4, set(), before)


def test_with_nothing_overdue_the_three_lines_change_nothing(fleet):
    before = versions(fleet)
    output = fleet.sh(THREE_LINES)
    assert "nothing to patch" in output and "--limit all" in output
    assert versions(fleet) == before


def test_check_says_what_it_would_do(fleet):
    before = versions(fleet)
    follow(fleet, PATCH_DAY, "within_days=30")
    output = follow(fleet, PATCH_DAY, "--check", "-e update_agent_batches=3", pypi=True)
    assert changed(output) == {"web-01", "web-02", "db-01"}
    assert '"would do"' in output and '"done"' not in output and "Pending: libpq5" not in output
    assert re.search(r"Would run: \S*apt install .*libnghttp2-14", output)
    assert versions(fleet) == before


def test_a_flaw_enters_kev_and_the_three_lines_patch_just_its_hosts(fleet):
    web, before = fleet.hosts["web-01"], versions(fleet)
    impostors = "prod", "all", "localhost", "*", "--become", HOSTILE
    report = json.loads(web.sh("update-agent run --no-send --format json"))
    post = "import json, sys, urllib.request as u; key = input()\nfor line in sys.stdin: u.urlopen(u.Request("
    post += "'http://127.0.0.1:8080/api/v1/report', line.encode(), {'Authorization': 'Bearer ' + key}))"
    lines = (json.dumps(report | {"hostname": name}) + "\n" for name in impostors)
    fleet.control.sh(
        f"python3 -c {shlex.quote(post)}", fleet.sh("update-receiver token create x") + "".join(lines)
    )
    update = {
        "name": HOSTILE,
        "current_version": "1",
        "new_version": "2",
        "type": "security",
        "priority": "high",
    }
    answer = json.dumps({"summary": HOSTILE, "updates": [update], "update_hint": "touch /tmp/harmed"})
    web.write("/etc/update-agent/checkers.d/shop", f"#!/bin/sh\ncat <<'END'\n{answer}\nEND\n", "755")
    fleet.feeds.files["kev"] = feeds.kev("CVE-2021-44228", EXPLOITED)
    fleet.run("update-receiver feeds update")
    wait_for(lambda: len(rows(fleet, "query overdue --format json")) == 3 + len(impostors), "the deadline")
    shop = web.show("shop", "MainPID")

    output = fleet.sh(THREE_LINES)

    for name in "web-01", "web-02":
        before[name]["libnghttp2-14"] = FIXED
        assert re.search(rf"^{name} +apt +nghttp2 .*{re.escape(FIXED)} +{EXPLOITED}", output, re.M), output
    assert versions(fleet) == before and before[RECEIVER]["libnghttp2-14"] == OLD
    assert {row["hostname"] for row in rows(fleet, "query patched --format json")} == {"web-01", "web-02"}
    assert web.sh("apt-mark showhold; apt-mark showauto libnghttp2-14") == "libpq5\nlibnghttp2-14\n"
    assert web.show("shop", "MainPID") not in (shop, "0")
    assert "update-agent" not in web.sh("systemctl --failed")
    for line in snippet(PATCH_DAY, "left to you").splitlines():
        assert line.strip(" ,") in output
    assert re.search("Something is left to you on .*web-01", output)
    assert "Ignored by this machine's rules: lab-other" in output
    assert "shop: Update by hand: {{ lookup(" in output
    assert "the inventory has no host of that name" in output
    assert [name for name, host in fleet.hosts.items() if not host.run("ls /tmp/harmed").returncode] == []


def test_a_failure_stops_the_later_batches(fleet):
    script = f"echo no room {shlex.quote(HOSTILE)}; exit 1"
    fleet.archives["web-01"].offer(package("lab-plain", "3", "all", Preinst=script))
    fleet.sh("printf 'web-01\\ndb-01\\n' >hosts")
    before = versions(fleet)
    done = fleet.run(command(PATCH_DAY, "!web-02"))
    assert done.returncode and re.search(r"no room \{\{ lookup.*No later batch", done.stdout), done.stdout
    assert versions(fleet) == before and fleet.run("ls /tmp/harmed").returncode
    fleet.archives["web-01"].offer()


def test_a_named_package_is_all_that_is_installed(fleet):
    fleet.control.install_old(fleet.archives[RECEIVER], "lab-other")
    before = versions(fleet)
    fleet.sh(f"printf '{RECEIVER}\\ndb-01\\n' >hosts")
    output = follow(fleet, PATCH_DAY, "packages=nghttp2", "-e update_agent_batches=2")
    before[RECEIVER]["libnghttp2-14"] = FIXED
    assert versions(fleet) == before and "no update of nghttp2 to install" in output


def test_it_keeps_a_changed_config_file_and_reboots_only_when_told_to(fleet):
    db = fleet.hosts["db-01"]
    db.sh("rm /usr/sbin/shutdown; touch /run/reboot-required; echo mine >/etc/lab-other.conf")
    db.write("/usr/sbin/shutdown", SHUTDOWN, "755")
    output = follow(fleet, PATCH_DAY, "--limit all", "-e update_agent_batches=4", pypi=True)
    assert changed(output) >= {"db-01", RECEIVER} and "Only a reboot renews" in output
    assert db.versions() == {"lab-other": "2", "lab-plain": "1"}
    assert db.sh("cat /etc/lab-other.conf /etc/lab-other.conf.dpkg-dist") == "mine\nnew"
    fleet.sh("echo db-01 >hosts")
    output = follow(fleet, PATCH_DAY, "reboot=true")
    assert "Rebooted" in output and "Only a reboot renews" not in output


def test_a_newer_package_upgrades_and_a_lost_or_revoked_token_is_replaced(fleet):
    before = tokens(fleet)
    fleet.hosts["web-02"].sh("rm /etc/update-agent/token")
    fleet.sh(
        "update-receiver token revoke db-01; dpkg-deb -R dist/*.deb /root/newer\n"
        "sed -i 's/^Version: .*/Version: 99.0/' /root/newer/DEBIAN/control\n"
        "dpkg-deb -Znone -b /root/newer dist/update-agent_99.0_amd64.deb"
    )
    output = follow(fleet, ROLL_OUT, "fleet.install", "--limit prod -vvv", pypi=True)
    assert {name for name, token in tokens(fleet).items() if token != before[name]} == {"web-02", "db-01"}
    assert fleet.hosts["web-01"].sh("dpkg-query --show update-agent") == "update-agent\t99.0\n"
    assert not SECRET.search(output)
