"""Made feeds of the real ones' sizes, with real packages' names and versions of the real shapes.

`write_all(folder)` gives each feed's file. Another `day` changes a little in each, as a day does.
A package's versions are `debian_version(package, step)` and the like, and every fix has a step from 1 to
`STEPS`: step 0 has all of the package's flaws, and step `STEPS` only those without a fix.
"""

import gzip
import itertools
import json
import lzma
import random
import zipfile
import zlib
from functools import cache
from pathlib import Path

from tests.lab import feeds

STEPS = 12
SERIES = "jammy"
_REAL = """
    openssl glibc curl systemd nghttp2 gnutls28 krb5 expat libxml2 sqlite3 python3.11 perl openssh sudo
    util-linux zlib xz-utils bash coreutils tar gzip git vim binutils gcc-12 pam shadow libcap2 libpng1.6 tiff
    libjpeg-turbo freetype apache2 nginx postgresql-15 mariadb redis php8.2 ruby3.1 nodejs bind9 samba exim4
    postfix dovecot rsync wget gnupg2 libgcrypt20 libssh2 openldap ncurses pcre2 glib2.0 dbus libarchive
    imagemagick ghostscript ffmpeg qemu containerd runc docker.io haproxy openjdk-17 tomcat10 busybox
""".split()  # noqa: SIM905
_PREFIXES = ["lib", "python-", "golang-github-", "node-", "ruby-", "rust-"]
PACKAGES = [
    *_REAL,
    *(f"{prefix}{name}{n or ''}" for n in range(10) for prefix in _PREFIXES for name in _REAL),
]
KERNELS = [
    f"linux{cloud}{edge}"
    for cloud in (
        *("", "-aws", "-azure", "-azure-fde", "-gcp", "-gke", "-gkeop", "-ibm", "-oracle", "-kvm", "-nvidia"),
        *("-lowlatency", "-hwe", "-oem", "-raspi", "-riscv", "-intel-iotg", "-realtime", "-fips", "-xilinx"),
    )
    for edge in ("", "-5.19", "-6.2", "-6.5", "-6.8")
]
_PLUGINS = [
    "wp-file-manager",
    "contact-form-7",
    "woocommerce",
    "elementor",
    "akismet",
    "jetpack",
    "wordfence",
]
PLUGINS = [*_PLUGINS, *(f"{name}-addon-{number}" for number in range(2000) for name in _PLUGINS)]
MODULES = [f"{name}-js{number or ''}" for number in range(60) for name in _REAL]
CVES = [f"CVE-{year}-{1000 + 2 * number}" for year in range(2013, 2027) for number in range(29_000)]
KERNEL_CVES = [cve for start in range(0, len(CVES), 4060) for cve in CVES[start : start + 100]]
"""10,000, in runs."""


@cache
def _upstream(package):
    number = zlib.crc32(package.encode())
    return f"{number % 9 + 1}.{number % 53}.{number % 17}"


def debian_version(package, step, release=12):
    if package == "linux":
        return f"6.1.{27 + round(step * 14)}-1"
    epoch = "1:" if len(package) % 5 == 0 else ""
    return (
        f"{epoch}{_upstream(package)}{'+dfsg' * (len(package) % 7 == 0)}-1"
        + f"+deb{release}u{step}" * bool(step)
    )


@cache
def ubuntu_version(package, step):
    if package in KERNELS:
        abi = 25 + round(step * 14) + 1000 * (package != "linux")
        return f"5.15.0-{abi}.{abi % 1000 + len(package)}"
    return f"{_upstream(package)}-1ubuntu0" + f".{step}" * bool(step)


def alpine_version(package, step):
    return f"{_upstream(package)}-r{step}"


def npm_version(module, step):
    return f"{_upstream(module).rpartition('.')[0]}.{step}"


def plugin_version(slug, step):
    return npm_version(slug, step)


@cache
def _text():
    pick = random.Random(0)
    words = ["".join(pick.choices("etaoinshrdlcumwfgypb", k=pick.randint(2, 10))) for _ in range(5000)]
    return " ".join(pick.choices(words, k=500_000))


def _prose(pick, words):
    start = pick.randrange(3_000_000)
    return _text()[start : start + 7 * words]


def _one_of(pick, names):
    """The first few have most of the flaws."""
    return names[int(len(names) * pick.random() ** 3)]


def _step(pick, package):
    """A kernel has many more releases than others."""
    return (
        (14 + int(pick.random() * (STEPS * 14 - 13))) / 14
        if package.startswith("linux")
        else pick.randint(1, STEPS)
    )


def _flaws(pick, count):
    """CVEs that are not the kernel's, each with its package."""
    others = sorted(set(CVES) - set(KERNEL_CVES))
    return [(cve, _one_of(pick, PACKAGES)) for cve in sorted(pick.sample(others, count))]


def write_kev(path, day=0):
    path.write_bytes(feeds.kev(*CVES[:: len(CVES) // 1700], *CVES[1 : day + 1]))


def write_epss(path, day=0):
    pick = random.Random(day)
    with gzip.open(path, "wt", compresslevel=1) as file:
        file.write("#model_version:v2025.03.14\ncve,epss,percentile\n")
        file.writelines(f"{cve},{pick.random() ** 40 * 0.97 + pick.random() / 100:.5f},0.5\n" for cve in CVES)


def _write_osv(path, records):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for record in records:
            archive.writestr(f"{record['id']}.json", json.dumps(record))


def write_debian(path, day=0):
    """75,000 records, each for four releases."""
    pick = random.Random(1)

    def record(cve, package):
        step, fixed = _step(pick, package), pick.random() > 0.15
        urgency = "unimportant" if pick.random() < 0.08 else "not yet assigned"
        affected = [
            feeds.affected(
                f"Debian:{n}", package, fixed and debian_version(package, step, n), urgency=urgency
            )
            for n in (11, 12, 13, 14)
        ]
        affected[0]["versions"] = _prose(pick, 45).split()
        severity = pick.choice([*feeds.VECTORS, "high", "medium", "medium", None])
        return feeds.debian(cve, package, severity=severity, details=_prose(pick, 90), affected=affected)

    flaws = [*((cve, "linux") for cve in KERNEL_CVES), *_flaws(pick, 65_000)]
    _write_osv(path, (record(*flaw) for flaw in flaws[day:]))


def write_alpine(path, day=0):
    pick = random.Random(2)

    def record(cve, package):
        fixed = alpine_version(package, pick.randint(1, STEPS))
        affected = [feeds.affected(f"Alpine:v3.{n}", package, fixed) for n in range(14, 24)]
        return feeds.alpine(cve, package, fixed, details=_prose(pick, 60), affected=affected)

    _write_osv(path, (record(*flaw) for flaw in _flaws(pick, 5000)[day:]))


def write_npm(path, day=0):
    """6,000 advisories, and 210,000 records of malware."""
    pick = random.Random(5)

    def advisory(cve):
        module = MODULES[int(len(MODULES) * pick.random() ** 2)]
        id = "GHSA-" + "-".join("".join(pick.choices("23456789cfghjmpqrvwx", k=4)) for _ in range(3))
        fixed = npm_version(module, pick.randint(1, STEPS))
        return feeds.npm(id, module, fixed, cves=[cve], details=_prose(pick, 150))

    malware = (feeds.npm(f"MAL-2025-{number}", f"squat-{number}") for number in range(210_000))
    _write_osv(path, itertools.chain(map(advisory, pick.sample(CVES, 6000)[day:]), malware))


def _ubuntu_package(pick, package, cves):
    kernel = package in KERNELS
    steps = [step / 14 for step in range(STEPS * 14 + 1)] if kernel else range(STEPS + 1)
    binaries = (150 if package == "linux" else 20) if kernel else 4
    versions = {
        version: {
            "binary_packages": {f"{package}-{version[:11]}-part{n}": version for n in range(binaries)},
            "pocket": "esm-apps" if package.startswith("node-") else "security",
        }
        for version in (ubuntu_version(package, step) for step in steps)
    }
    statuses = pick.choices(["fixed", "vulnerable", "not-vulnerable"], [5, 2, 3], k=len(cves))
    flaws = {
        cve: {
            "source_fixed_version": ubuntu_version(package, _step(pick, package))
            if status == "fixed"
            else None,
            "status": status,
        }
        for cve, status in zip(cves, statuses, strict=True)
    }
    return {"source_versions": versions, "ubuntu_security_notices": {}, "cves": flaws}


def write_ubuntu(path, day=0):
    """170 MB when unpacked, most of it for 100 kernels."""
    pick = random.Random(3)
    flaws, packages = _flaws(pick, 35_000), dict.fromkeys(KERNELS, KERNEL_CVES[day:])
    for cve, package in flaws:
        packages.setdefault(package, []).append(cve)
    with lzma.open(path, "wt", filters=[{"id": lzma.FILTER_LZMA2, "preset": 0, "dict_size": 2**23}]) as file:
        file.write(f'{{"format": "1", "published_at": null, "release": "{SERIES}", "packages": {{')
        for number, (package, cves) in enumerate(packages.items()):
            file.write(f'{"," * bool(number)}"{package}": {json.dumps(_ubuntu_package(pick, package, cves))}')
        file.write('}, "security_issues": {"cves": {')
        for number, cve in enumerate([*KERNEL_CVES, *(cve for cve, _ in flaws)]):
            facts = {"description": _prose(pick, 115), "cvss_severity": pick.choice([*feeds.VECTORS, None])}
            facts |= {"ubuntu_priority": "medium", "related_packages": KERNELS if number < 10_000 else []}
            file.write(f'{"," * bool(number)}"{cve}": {json.dumps(facts)}')
        file.write("}}}")


def write_wordfence(path, day=0):
    """117 MB. Four records in ten have no CVE."""
    pick = random.Random(4)
    holder = {"notice": feeds.NOTICE, "license": _prose(pick, 75), "license_url": "https://example.org/terms"}
    with path.open("w") as file:
        for number, cve in enumerate(pick.sample(CVES, 38_000)[day:]):
            slug = _one_of(pick, PLUGINS)
            record = feeds.wordfence_record(
                slug,
                plugin_version(slug, pick.randint(1, STEPS)),
                cve=cve if number % 10 > 3 else None,
                severity=pick.choice(list(feeds.VECTORS)),
                id=f"{pick.getrandbits(32):08x}-0000-4000-8000-{pick.getrandbits(48):012x}",
                title=_prose(pick, 14),
                description=_prose(pick, 160),
                copyrights={"defiant": holder, "mitre": {**holder, "license": holder["license"][::-1]}},
            )
            file.write(f'{"," if number else "{"}"{record["id"]}": {json.dumps(record)}')
        file.write("}")


WRITERS = {
    "kev": write_kev,
    "epss": write_epss,
    "debian": write_debian,
    "alpine": write_alpine,
    "npm": write_npm,
    f"ubuntu-{SERIES}": write_ubuntu,
    "wordfence": write_wordfence,
}


def write_all(folder, day=0, names=WRITERS):
    files = {name: Path(folder) / f"{name}-{day}" for name in names}
    for name, path in files.items():
        WRITERS[name](path, day)
    return files
