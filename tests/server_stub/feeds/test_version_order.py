"""Version order, against each package manager itself where it installs."""

import json
import random
import subprocess
import sys
from itertools import combinations

import pytest

from protocol.report import System
from server_stub.ecosystems import feed_of, release_of, version_key
from tests.lab.tools import need, need_python_apt

APT = """import apt_pkg, json, sys
apt_pkg.init()
print(json.dumps([apt_pkg.version_compare(*pair) for pair in json.load(sys.stdin)]))"""
PHP = (
    "echo json_encode(array_map(fn($p) => version_compare(...$p), json_decode(stream_get_contents(STDIN))));"
)
COMPOSER = """require "Composer/Semver/autoload.php";
$parser = new Composer\\Semver\\VersionParser;
$compare = fn($p) => version_compare($parser->normalize($p[0]), $parser->normalize($p[1]));
echo json_encode(array_map($compare, json_decode(stream_get_contents(STDIN))));"""
RPM = """%{lua:
local answers = {}
for one, other in io.read("a"):gmatch('"(.-)", "(.-)"') do
    answers[#answers + 1] = rpm.ver(one) < rpm.ver(other) and -1 or rpm.ver(one) > rpm.ver(other) and 1 or 0
end
print("[" .. table.concat(answers, ",") .. "]")}"""
PIP = """import json, sys
from pip._vendor.packaging.specifiers import Specifier
def holds(version, sign, end):
    return Specifier(sign + end.partition("+")[0]).contains(version, prereleases=True)
pairs = json.load(sys.stdin)
print(json.dumps([holds(one, ">=", other) - holds(one, "<=", other) for one, other in pairs]))"""


def disagreements(release, make, command):
    """Half of the pairs differ in one piece only."""
    pick, pairs = random.Random(0), []
    for _ in range(4000):
        one, other = make(pick), make(pick)
        if pick.random() < 0.5:
            at = pick.randrange(len(one))
            other = [*one[:at], other[at], *one[at + 1 :]]
        pairs.append(("".join(one), "".join(other)))
    answers = json.loads(subprocess.check_output(command, input=json.dumps(pairs), text=True))
    keys = [(version_key(release, one), version_key(release, other)) for one, other in pairs]
    return [
        pair
        for pair, (one, other), answer in zip(pairs, keys, answers, strict=True)
        if (one < other, one == other, one > other) != (answer < 0, answer == 0, answer > 0)
    ]


def test_debians_order_is_apts():
    def make(pick):
        def noise():
            return "".join(pick.choices("0019.+~azAZ", k=pick.randint(0, 4)))

        return [
            pick.choice(["", "", "0:", "1:", "10:"]),
            pick.choice(["0", "1", "01", "2.36", "20230311"]),
            noise(),
            pick.choice(["", "+dfsg", "~rc1", "+really1.2", ".0"]),
            pick.choice(["", "-0", "-1", "-1-2", "-9", "-10", f"-1{noise()}"]),
            pick.choice(["", "+deb12u1", "+deb12u10", "~deb12u2", "ubuntu0.1", "+esm1", "+b13", "~bpo12+1"]),
        ]

    assert disagreements("Debian:12", make, [need_python_apt(), "-c", APT]) == []


def test_wordpresss_order_is_phps():
    def make(pick):
        return [
            pick.choice(["0", "1", "6", "10", "v1"]),
            pick.choice(["", ".0", ".4", ".04", ".10"]),
            pick.choice(["", ".0", ".1", ".2.1", "-1", "_2"]),
            pick.choice(
                ["", "", "-dev", "a", "-alpha", "b", "-beta", "RC", "-rc", "pl", "-p", "-free", "+x"]
            ),
            pick.choice(["", "", "1", ".2"]),
        ]

    assert disagreements("wordpress-plugin", make, [need("php"), "-r", PHP]) == []


def test_rpms_order_is_rpms():
    def make(pick):
        def noise():
            return "".join(pick.choices("0019.+_~^azAZ", k=pick.randint(0, 4)))

        return [
            pick.choice(["", "", "0:", "1:", "01:", "10:"]),
            pick.choice(["0", "1", "01", "2.34", "20230311", "svn45", "B.02"]),
            noise(),
            pick.choice(["", "~rc1", "^20240101git1", ".0", "p1"]),
            pick.choice(["-0", "-1", "-9", "-10", "-0.1.rc1", f"-1{noise()}"]),
            pick.choice(["", ".el9", ".el9_2", ".el9_10.1", ".el9.alma.1", ".module+el9.6.0+32001+2660e3dc"]),
        ]

    assert disagreements("Rocky Linux:9", make, [need("rpm"), "--eval", RPM]) == []


def test_packagists_order_is_composers():
    def make(pick):
        stage = pick.choice(["a", "-alpha", "b", ".beta", "RC", "-rc", "_RC", "-p", "pl", "-patch"])
        return [
            pick.choice(["0", "1", "10", "v1", "V1", "2024"]),
            pick.choice(["", ".0", ".4", ".04", ".10"]),
            pick.choice(["", ".0", ".1", ".2.1", ".0.0"]),
            pick.choice(["", "", stage + pick.choice(["", "1", ".2", "-10", "1.1"])]),
            pick.choice(["", "", "", "-dev", "+build5"]),
        ]

    need("composer")
    assert version_key("Packagist", "1.0-stable") == version_key("Packagist", "1.0.0")
    assert disagreements("Packagist", make, [need("php"), "-r", COMPOSER]) == []


def test_pypis_order_is_that_of_pips_specifiers():
    def make(pick):
        return [
            pick.choice(["0", "1", "10", "v1", "1!0"]),
            pick.choice(["", ".0", ".4", ".04", ".10", ".0.0"]),
            pick.choice(["", "", "a1", "-beta.2", "RC1", "c1"]),
            pick.choice(["", "", ".post1", "-1", ".rev2"]),
            pick.choice(["", "", ".dev0", "dev3"]),
            pick.choice(["", "", "+cpu"]),
        ]

    assert disagreements("PyPI", make, [sys.executable, "-c", PIP]) == []


@pytest.mark.parametrize(
    ("release", "rising"),
    [
        (
            "Alpine:v3.22",
            "1.02 1.1 1.1.1_alpha 1.1.1_beta2 1.1.1_pre1 1.1.1_rc1 1.1.1_rc10 1.1.1 1.1.1-r0 "
            "1.1.1-r9 1.1.1-r10 1.1.1_git20230717-r4 1.1.1_p1_rc1 1.1.1_p1 1.1.1_p1_p1 "
            "1.1.1a-r0 1.1.1w-r1 1.1.1.0 1.2 1.10 20230506-r0",
        ),
        (
            "npm",
            "0.9.0 1.0.0-2 1.0.0-10 1.0.0-alpha 1.0.0-alpha.1 1.0.0-beta.2 1.0.0-beta.11 1.0.0 1.2.0 1.10.0",
        ),
    ],
)
def test_the_documented_order(release, rising):
    for lower, higher in combinations(rising.split(), 2):
        assert version_key(release, lower) < version_key(release, higher), (lower, higher)


def test_npm_ignores_the_build():
    assert version_key("npm", "1.2.3+build5") == version_key("npm", "1.2.3")


@pytest.mark.parametrize(
    "release",
    ["Debian:12", "Ubuntu:jammy", "Alpine:v3.22", "Red Hat:9", "npm", "Packagist", "PyPI", "wordpress-theme"],
)
@pytest.mark.parametrize("text", ["", "latest", "*", "\N{ARABIC-INDIC DIGIT ONE}.0", "9" * 5000, "\0"])
def test_other_text_is_no_version(release, text):
    assert version_key(release, text) is None


@pytest.mark.parametrize(
    ("ecosystem", "ids", "release", "feed"),
    [
        ("deb", "debian 12 bookworm", "Debian:12", "debian"),
        ("deb", "ubuntu 22.04 jammy", "Ubuntu:jammy", "ubuntu-jammy"),
        ("apk", "alpine 3.22.1 ", "Alpine:v3.22", "alpine"),
        ("npm", "rocky 9.4 ", "npm", "npm"),
        ("wordpress-theme", "arch  ", "wordpress-theme", "wordfence"),
        ("deb", "debian  forky", None, None),
        ("deb", "raspbian 12 bookworm", None, None),
        ("deb", "linuxmint 21.3 virginia", None, None),
        ("deb", "ubuntu 22.04 ../x", None, None),
        ("apk", "alpine 3.23.0_alpha20250612 ", None, None),
        ("rpm", "debian 12 bookworm", None, None),
    ],
)
def test_which_feed_describes_a_system(ecosystem, ids, release, feed):
    id, number, codename = ids.split(" ")
    found = release_of(ecosystem, System(id=id, version_id=number or None, version_codename=codename or None))
    assert (found, found and feed_of(found)) == (release, feed)
