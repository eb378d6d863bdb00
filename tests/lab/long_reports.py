"""The reports that cost a receiver most, and the readers that then ask for everything."""

import json
from concurrent.futures import ThreadPoolExecutor

import requests

from tests.lab.fleet import checker, report, update
from tests.lab.load import exchange, request
from tests.lab.pages import csrf_in

PATHS = (
    "/",
    "/machines/1",
    "/machines/2?all=1",
    "/updates",
    "/packages/p0-0",
    "/flaws/CVE-2026-1200",
    "/?q=p0",
    "/api/v1/updates",
    "/api/v1/machines",
    "/api/v1/machines/1",
    "/api/v1/reports/2",
    "/api/v1/queries/pending_updates/run",
    "/api/v1/queries/time_to_patch/run",
    "/metrics",
)

# From a machine's number, a version and a size to its checkers. The size 90,000 is just under 8 MiB.
SHAPES = {
    "distinct packages": lambda machine, version, size: [
        checker(*(_short(f"p{machine}-{n}", version) for n in range(size)))
    ],
    "one name in many versions": lambda machine, version, size: [
        checker(*(_short("p0-0", version, current=f"{n}") for n in range(size)))
    ],
    "one name from many sources": lambda machine, version, size: [
        checker(*({**_short("p0-0", version), "source": f"/{n}"} for n in range(size * 4 // 5)))
    ],
    "many checkers": lambda machine, version, size: [
        {"name": f"c{machine}-{n}", "summary": str(version)} for n in range(size)
    ],
    "a huge summary": lambda machine, version, size: [{"name": "apt", "summary": f"{version}" * 90 * size}],
    # One such character makes Python keep four bytes for each, and `&` takes five in a page.
    "errors full of markup": lambda machine, version, size: [
        {"name": f"c{n}", "summary": str(version), "error": "😀" + "&" * 9000} for n in range(size // 100)
    ],
    "advisories": lambda machine, version, size: _advised(version, size, "CVE-2026-{}", 120),
    "advisories of one update": lambda machine, version, size: [
        checker({**_short("p0-0", version), "advisories": [f"CVE-2026-{n}" for n in range(size * 5)]})
    ],
    "advisories with emoji": lambda machine, version, size: _advised(version, size, "😀{:x<87}", 20),
}


def _advised(version, size, form, each):
    def ids(n):
        return [form.format(n * each + k) for k in range(each)]

    return [checker(*({**_short(f"p{n}", version), "advisories": ids(n)} for n in range(size // 27)))]


def _short(name, version, current=""):
    return update(name, current, str(version), type="core", priority="low")


def post(receiver, secret, shape, machine, version, size):
    """A busy machine may answer 503 before the report is stored. It is then repeated, as an agent would."""
    long = report(*SHAPES[shape](machine, version, size), hostname=f"long-{machine}")
    sent = request(secret, json.dumps(long, separators=(",", ":")).encode(), f"{version}-{size}")
    answers = (exchange(receiver.port, sent) for _ in range(5))
    status, answer = next(one for one in answers if one[0] != 503)
    assert status == 201, answer


def read_everything(receiver):
    """Four readers at a time."""

    def read(path):
        answer = session.get(receiver.url + path, timeout=120)
        assert answer.status_code == 200, path

    with requests.Session() as session, ThreadPoolExecutor(4) as readers:
        session.trust_env = False
        session.headers["Authorization"] = f"Bearer {receiver.read_token}"
        login = f"{receiver.url}/login"
        session.post(login, {"csrf": csrf_in(session.get(login).text), "token": receiver.read_token})
        assert "/login" not in session.get(receiver.url).url
        list(readers.map(read, PATHS))
