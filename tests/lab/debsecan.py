"""The real debsecan on facts of ours. It is only unpacked: installing it adds a cron job that goes online."""

import zlib

from tests.lab.debian_root import built_once
from tests.lab.systems import sh
from tests.lab.tools import need


def _unpack(folder):
    folder.mkdir()
    script = 'cd "$0" && apt-get download debsecan && dpkg-deb --extract debsecan_*.deb .'
    sh("sh", "-c", script, folder)


def debsecan(folder, fixes):
    """This machine's CVEs, each with a binary package. A fix is (CVE, source, version)."""
    need("apt-get")
    names = "".join(f"{cve},,\n" for cve, _, _ in fixes)
    ranges = "".join(f"{source},{n},S ?F,{version},\n" for n, (_, source, version) in enumerate(fixes))
    (folder / "GENERIC").write_bytes(zlib.compress(f"VERSION 1\n{names}\n{ranges}\n\n".encode()))
    program = built_once("debsecan", "unpacked", _unpack) / "usr/bin/debsecan"
    options = "--config=/dev/null", f"--source={folder.as_uri()}", "--whitelist=", "--format=simple"
    found = sh("/usr/bin/python3", program, *options, "--status=/var/lib/dpkg/status")
    return {tuple(line.split()) for line in found.splitlines()}
