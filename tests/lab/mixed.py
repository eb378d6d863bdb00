"""A fleet in which each machine has its flaws in another way. Its name says in which."""

from datetime import timedelta

from protocol import Report
from server_stub.findings.job import catch_up
from server_stub.fleet.tokens import hash_secret, token_with
from server_stub.ingest.storing import store_batch
from server_stub.ingest.submission import Submission
from tests.lab import feeds
from tests.lab.flaws import DEBIAN, JAMMY, apt, deb, inventory
from tests.lab.fleet import checker, report, update

CVE, OTHER, KERNEL, TAR, PLUGIN = (f"CVE-2024-{number}" for number in range(1001, 1006))
ADVISORY = "DSA-5000-1"
OLD, FIXED = "1.52.0-1", "1.52.0-1+deb12u1"
SECURITY = {"type": "security", "priority": "high"}


def _library(version, mark=""):
    return "libnghttp2-14", version, "nghttp2", "", mark


def _fix(**fields):
    return deb("libnghttp2-14", OLD, FIXED, "nghttp2", **SECURITY, **fields)


def _restart(name, *running):
    due = update(name, "old", "new", **SECURITY, phasing="needs restart")
    return checker(due, name="restart", inventory=list(running), update_hint=f"sudo systemctl restart {name}")


def _container(*updates):
    inside = inventory("deb", _library(OLD), sources=["shop"], system=DEBIAN)
    return checker(
        *updates, name="docker", inventory=[inside], update_hint="docker pull shop" if updates else None
    )


def _project(name, ecosystem, package, current, new):
    pending = update(package, current, new, ecosystem=ecosystem, source="/srv/app")
    listed = inventory(ecosystem, (package, current), sources=["/srv/app"])
    return checker(pending, name=name, inventory=[listed], update_hint=f"{name} update {package}")


_KERNELS = [
    ("linux-image-6.1.0-5-amd64", "6.1.5-1", "linux", "", "kernel"),
    ("linux-image-6.1.0-1-amd64", "6.1.1-1", "linux", "", "kernel"),
    ("linux-image-6.1.0-1-amd64", "6.1.1-1", "linux", "", "kernel,running"),
]
_RUNNING = inventory("deb", _library(OLD, "running"), sources=["nginx.service"])
_PENDING = apt(_fix(), update_hint="sudo apt upgrade")
MACHINES = {
    "pending": [_PENDING],
    "silent": [_PENDING],
    "held": [apt(_fix(phasing="held"))],
    "pinned": [apt(_fix(phasing="pinned"))],
    "ignoring": [apt(installed=[_library(OLD)], ignored=[_fix()])],
    "not-offered": [apt(installed=[_library(OLD)])],
    "pro": [apt(installed=[_library("1.43.0-1")])],
    "restart": [apt(installed=[_library(FIXED)]), _restart("nginx.service", _RUNNING)],
    "new-image": [apt(), _container(update("shop", "1.0", "1.1", type="image", source="shop:1"))],
    "old-image": [apt(), _container()],
    "patched": [apt(installed=[_library(FIXED)])],
    "reboot": [apt(installed=_KERNELS), _restart("kernel")],
    "system-tar": [apt(deb("tar", "1.34-1", "1.34-2"), update_hint="sudo apt upgrade")],
    "npm-tar": [apt(installed=[("tar", "1.34-2")]), _project("npm", "npm", "tar", "6.1.0", "6.2.1")],
    "blog": [apt(), _project("wordpress", "wordpress-plugin", "forms", "1.0", "2.0")],
}


def fill(database, secret, now, machines=MACHINES):
    with database.write() as connection:
        token = token_with(connection, hash_secret(secret))
        for time in now - timedelta(days=10), now:
            for name, checkers in machines.items():
                facts = {"hostname": name, "tags": ["prod"], "system": JAMMY if name == "pro" else DEBIAN}
                if time < now or name != "silent":
                    sent = Report.model_validate(report(*checkers, timestamp=time, **facts))
                    store_batch(connection, [Submission(sent, token, time)])


def load_feeds(database, now):
    both = feeds.debian(CVE, "nghttp2", FIXED) | {"id": ADVISORY, "upstream": [CVE, OTHER]}
    debian = (feeds.debian(cve, "nghttp2", FIXED) for cve in (CVE, OTHER))
    for name, content in {
        "debian": feeds.osv_zip(*debian, both, feeds.debian(KERNEL, "linux", "6.1.5-1")),
        "ubuntu-jammy": feeds.ubuntu(
            "jammy", feeds.ubuntu_fix(CVE, "nghttp2", "1.43.0-1+esm1", pocket="esm-apps")
        ),
        "npm": feeds.osv_zip(feeds.npm("GHSA-f5x3-32g6-xq36", "tar", "6.2.1", cves=[TAR])),
        "wordfence": feeds.wordfence(feeds.wordfence_record("forms", "2.0", cve=PLUGIN)),
        "epss": feeds.epss({CVE: 0.9, OTHER: 0.01}),
        "kev": feeds.kev(CVE),
    }.items():
        feeds.load(database, name, content, now)
    catch_up(database, lambda: now)
