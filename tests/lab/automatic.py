"""A booted Debian that has only the lab's packages, and the real unattended-upgrades and dnf-automatic.

Neither is ever installed on this machine, where it would upgrade the machine itself.
"""

import hashlib
import json
import re
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.lab.apt import AptRoot, conffile
from tests.lab.debian_root import debian_packages, debian_root
from tests.lab.systemd import Container
from tests.lab.systems import write
from tests.lab.tools import need_root, wait_for

PROJECT = Path(__file__).resolve().parents[2]
ON = 'APT::Periodic::Update-Package-Lists "1";\nAPT::Periodic::Unattended-Upgrade "1";\n'
# Far off, so that only a test starts a job.
_YEARLY = (
    "[Timer]\nOnCalendar=\nOnCalendar={} 06:00\nRandomizedDelaySec=0\nPersistent=false\nAccuracySec=1ms\n"
)


class Machine(Container):
    """It sees `shared` and this checkout, read-only and under their own paths."""

    def __init__(self, shared, packages=None):
        places = {shared, PROJECT, Path(sys.prefix), Path(sys.base_prefix)} - {Path("/usr")}
        binds = {place: place for place in sorted(places)}
        super().__init__(binds | ({"/mnt/packages": packages} if packages else {}))

    def check(self, name, before=""):
        """The checker's entry, with `automatic` for each update by name. `before` opens the command."""
        done = self.run(f"{before} {sys.executable} -m agent run --only {name} --format json")
        assert done.stdout, done.stderr
        [entry] = json.loads(done.stdout)["checkers"]
        assert "automatic updates unknown" not in entry["summary"], entry["summary"]
        entry["automatic"] = {update["name"]: update.get("automatic") for update in entry["updates"]}
        return entry

    def schedule(self, job, day):
        self.drop_in(f"{job}.timer", _YEARLY.format(day))
        self.sh(f"systemctl restart {job}.timer")

    def let_the_timer_start(self, job):
        """Waits for the job's end, and leaves the timer as it was."""
        before = self.show(f"{job}.timer", "LastTriggerUSecMonotonic")
        now = f"/etc/systemd/system/{job}.timer.d/zz.conf"
        self.write(now, "[Timer]\nOnActiveSec=1\n")  # a second, as times are told in whole ones
        self.sh(f"systemctl daemon-reload; systemctl restart {job}.timer")
        wait_for(
            lambda: self.show(f"{job}.timer", "LastTriggerUSecMonotonic") not in (before, "0"), "the timer"
        )
        wait_for(lambda: not self.sh(f"systemctl list-jobs --no-legend {job}.service"), "the job's end")
        self.sh(f"rm {now}; systemctl daemon-reload")


@contextmanager
def with_unattended_upgrades(shared):
    need_root()
    with Machine(shared, debian_packages("unattended-upgrades", root=debian_root())) as machine:
        machine.sh(
            "DEBIAN_FRONTEND=noninteractive dpkg --install /mnt/packages/*.deb\n"
            "systemctl disable --now unattended-upgrades.service\n"
            "cp -a /etc/apt /root/apt; rm /root/apt/apt.conf.d/{20auto-upgrades,70debconf}"
        )
        yield machine


class Debian(AptRoot):
    """Write it as any `AptRoot`. `deploy` makes it the machine's own state."""

    def __init__(self, folder, machine):
        super().__init__(folder)
        self.machine = machine

    def install(self, *packages):
        stanzas = []
        for stanza in packages:
            name, files = stanza["Package"], ""
            if "Setting" in stanza:
                write(self.root, conffile(name).lstrip("/"), stanza["Setting"])
                checksum = hashlib.md5(stanza["Setting"].encode()).hexdigest()
                stanza, files = (
                    {**stanza, "Conffiles": f"\n {conffile(name)} {checksum}"},
                    conffile(name) + "\n",
                )
            write(self.status.parent, f"info/{name}.list", files)
            stanzas.append({"Maintainer": "Lab", **stanza})
        super().install(*stanzas)

    def deploy(self, periodic=ON):
        self.machine.sh(
            f"""rm -rf /etc/apt /var/lib/dpkg/{{info,updates,triggers}}/* /var/lib/apt/{{lists,periodic}}/*
            rm -rf /var/cache/apt/* /var/cache/update-agent /var/log/unattended-upgrades/* /usr/local/bin/*
            rm -f /var/lib/apt/extended_states /var/lib/dpkg/diversions
            cp -a /root/apt /etc/apt; cp -r {self.root}/etc/. /etc; cp -r {self.status.parent} /var/lib
            echo 1 >/var/lib/dpkg/info/format; cat >/etc/apt/apt.conf.d/20auto-upgrades""",
            periodic,
        )

    def check(self):
        return self.machine.check("apt")

    def versions(self):
        text = self.machine.sh("cat /var/lib/dpkg/status")
        stanzas = (dict(re.findall(r"^(\S+): (.*)", stanza, re.M)) for stanza in text.split("\n\n"))
        return {stanza["Package"]: stanza["Version"] for stanza in stanzas if "Version" in stanza}

    def night(self):
        """Runs both of apt's daily jobs, and gives the new version of each package that they upgraded."""
        before = self.versions()
        self.machine.sh("for job in update install; do /usr/lib/apt/apt.systemd.daily $job || true; done")
        return {name: new for name, new in self.versions().items() if before.get(name, new) != new}
