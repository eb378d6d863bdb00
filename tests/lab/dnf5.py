"""A stand-in for dnf5, which Debian 12 lacks: it replays what the real one answered about the lab's root.

To record again, run `python3 -m tests.lab.dnf5 > tests/lab/dnf5.json` as root where `dnf` is dnf5.
"""

import json
import re
import tempfile
from pathlib import Path
from unittest.mock import patch

from checkers import Output, run
from checkers.dnf import Dnf
from tests.lab import rpms
from tests.lab.checking import make_checker
from tests.lab.systems import write

RECORDING = Path(__file__).with_name("dnf5.json")
_LOCK = """version = "1.0"
[[packages]]
name = "webserver"
[[packages.conditions]]
key = "evr"
comparator = "="
value = "1.9-1"
"""
# Made up, in the shape that dnf5's own tests show.
_CVES = [
    {
        "advisory_name": "RLSA-2026:1",
        "advisory_severity": "security",
        "nevra": "glibc-2.34-2.x86_64",
        "references": [{"reference_id": "CVE-2026-0001", "reference_type": "cve"}],
    }
]


def recorded_root(folder):
    """The lab's root with an excluded package, a locked one and a dead repository."""
    root = rpms.world(folder).root
    root.write("etc/dnf/dnf.conf", "[main]\nexcludepkgs=hidden-*\nskip_if_unavailable=True\n")
    root.write("etc/dnf/versionlock.toml", _LOCK)
    root.add_repository("dead", (folder / "gone").as_uri())
    return root


def _question(command):
    private = re.compile(r"--installroot|--assumeno|--no-plugins|--setopt=(?!disable_excludes)")
    return " ".join(word for word in command[1:] if not private.match(word))


def replay(monkeypatch, folder, *, json_listings=True, instead=None):
    """Without `json_listings`, as before dnf 5.4. `instead` has made-up output, by a part of the question."""
    recording = json.loads(RECORDING.read_text())

    def answer(command, *_, **__):
        question = _question(command)
        for part, output in {"--with-cve": json.dumps(_CVES), **(instead or {})}.items():
            if part in question:
                return Output(0, output, "")
        if not json_listings and re.search("(check-upgrade|--obsoletes) --json", question):
            return Output(2, "", 'Unknown argument "--json"')
        if question == "--refresh --repo=updates makecache":
            cache = next(word.split("=")[2] for word in command if word.startswith("--setopt=cachedir="))
            write(Path(cache), "updates-ea62db250d67e93a/repodata/repomd.xml", '<data type="updateinfo"/>')
        return Output(*recording[question])

    write(folder, "bin/dnf5", "").chmod(0o755)
    (folder / "bin/dnf").symlink_to("dnf5")
    monkeypatch.setenv("PATH", str(folder / "bin"), prepend=":")
    monkeypatch.setattr("checkers.dnf.dnf5.run", answer)


def _record(folder):
    recording = {}

    def listen(command, *arguments, **options):
        if re.search("(check-upgrade|--obsoletes) --json", _question(command)):
            listen(command[:-1], *arguments, **options)
        done = run(command, *arguments, **options)
        recording[_question(command)] = [done.code, done.stdout, done.stderr.replace(str(folder), "/lab")]
        return done

    with patch("checkers.dnf.dnf5.run", listen):
        make_checker(Dnf, folder / "cache", root=recorded_root(folder).path).check()
    return json.dumps(recording, indent=1) + "\n"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(_record(Path(scratch)), end="")
