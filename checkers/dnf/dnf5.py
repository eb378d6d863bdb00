"""dnf 5 is asked through its command, because its Python bindings are not installed by default."""

import json
import re
from operator import itemgetter
from typing import Any

from checkers import CheckError, Output, run
from checkers.dnf.job import Job
from checkers.toolkit.rpm.findings import Findings, Fix, Obstacle, Pending
from checkers.toolkit.rpm.system import has_advisories
from checkers.toolkit.rpm.version import evr_key
from protocol.text import redact

Row = dict[str, Any]
_COLUMNS = ("name", "arch", "evr", "repository")
_columns = itemgetter(*_COLUMNS)
_BAD_USAGE, _UPDATES_EXIST = 2, 100
_TABLE_ROW = re.compile(r"( *)(\S+)\.(\w+) +(\S+-\S+) +(\S+) *")
_NEVRA = re.compile(r"(.+)-([^-]+-[^-]+)\.(\w+)")
_WITHOUT_EXCLUDES = "--setopt=disable_excludes=main"


def find(job: Job) -> Findings:
    enabled = [repository["id"] for repository in _json(_ask(job, "repo", "list", "--json"))]
    if not enabled:
        raise job.no_repository()
    findings, loaded = Findings(), []
    # One at a time: in a common run dnf5 does not say which repository it skipped.
    for repository in enabled:
        done = _run(job, "--refresh", f"--repo={repository}", "makecache")
        if done.code == 0:
            loaded.append(repository)
        else:
            findings.errors.append(job.skipped(repository, done.complaint))
    if loaded:
        cached = ["--cacheonly", f"--repo={','.join(loaded)}"]
        installed = _installed(job, cached)
        findings.pending = _pending(job, cached, installed)
        findings.fixes = _fixes(job, cached)
        # No listing shows what a repository's excludes or priority hide, but its advisories do.
        findings.hidden = [
            Pending(fix.name, fix.arch, old, fix.version, "", Obstacle.LOCK)
            for fix in sorted(findings.fixes, key=lambda fix: evr_key(fix.version))
            if (old := installed.get(fix.name, {}).get(fix.arch))
        ]
        if not findings.errors and not _offers_base(job, cached, findings.pending):
            findings.errors.append(job.no_base(loaded))
        findings.with_advisories = [
            repository
            for repository in loaded
            if any(map(has_advisories, job.metadata.glob(f"{repository}-{'?' * 16}/repodata/repomd.xml")))
        ]
    return findings


def _offers_base(job: Job, cached: list[str], pending: list[Pending]) -> bool:
    if any(update.name in job.base for update in pending):
        return True
    query = ["repoquery", "--available", "--queryformat=%{name}\n", *sorted(job.base)]
    return not job.base.isdisjoint(_ask(job, *cached, _WITHOUT_EXCLUDES, *query).split())


def _pending(job: Job, cached: list[str], installed: dict[str, dict[str, str]]) -> list[Pending]:
    free = _listing(job, *cached, "check-upgrade")
    successors = _listing(job, *cached, "list", "--obsoletes")
    # No option looks past a version lock. This is only the private root's link to the file.
    (job.private / "etc/dnf/versionlock.toml").unlink(missing_ok=True)
    unrestricted = _listing(job, *cached, _WITHOUT_EXCLUDES, "check-upgrade")
    chosen: dict[tuple[str, str], Pending] = {}
    for obstacle, rows in ((Obstacle.LOCK, unrestricted), (None, free)):
        for name, arch, new, repository in map(_columns, rows):
            if name in installed:
                old = installed[name].get(arch) or max(installed[name].values(), key=evr_key)
                if evr_key(old) < evr_key(new):
                    chosen[name, arch] = Pending(name, arch, old, new, repository, obstacle)
    for row in sorted(successors, key=lambda row: evr_key(row["evr"])):
        name, arch, new, repository = _columns(row)
        if not (removes := [old["name"] for old in row.get("obsoletes", ())]):
            continue
        if name not in installed:
            old = row["obsoletes"][0]["evr"]
            chosen[name, arch] = Pending(name, arch, old, new, repository, None, removes[0], removes)
        elif (name, arch) in chosen:
            chosen[name, arch] = chosen[name, arch]._replace(removes=removes)
    return list(chosen.values())


def _installed(job: Job, cached: list[str]) -> dict[str, dict[str, str]]:
    """The newest version of each package, by name and architecture."""
    query = ["repoquery", "--installed", "--queryformat=%{name} %{arch} %{evr}\n"]
    rows = re.findall(r"^(\S+) (\S+) (\S+)$", _ask(job, *cached, _WITHOUT_EXCLUDES, *query), re.M)
    if not rows:
        raise CheckError("dnf5 finds no installed package. See whether `dnf list --installed` works.")
    installed: dict[str, dict[str, str]] = {}
    for name, arch, version in sorted(rows, key=lambda row: evr_key(row[2])):
        installed.setdefault(name, {})[arch] = version
    return installed


def _fixes(job: Job, cached: list[str]) -> list[Fix]:
    query = [*cached, _WITHOUT_EXCLUDES, "advisory", "list", "--security", "--json"]
    advisories = _json(_ask(job, *query))
    # This second list lacks the advisories without a CVE, and has no true severity.
    cves = {
        row["advisory_name"]: [reference["reference_id"] for reference in row["references"]]
        for row in (_json(_ask(job, *query, "--with-cve")) if advisories else ())
    }
    return [
        Fix(package[1], package[3], package[2], row["severity"], [row["name"], *cves.get(row["name"], ())])
        for row in advisories
        if (package := _NEVRA.fullmatch(row["nevra"]))
    ]


def _listing(job: Job, *arguments: str) -> list[Row]:
    done = _run(job, *arguments, "--json")
    if done.code == _BAD_USAGE:  # before 5.4
        return _table(_ask(job, *arguments))
    return [row for section in (_json(_output(done)) or {}).values() for row in section]


def _table(text: str) -> list[Row]:
    """The rows of a listing, shaped as in its JSON. An indented row is obsoleted by the one above."""
    rows: list[Row] = []
    for match in filter(None, map(_TABLE_ROW.fullmatch, text.splitlines())):
        row = dict(zip(_COLUMNS, match.groups()[1:], strict=True))
        if match[1] and rows:
            rows[-1].setdefault("obsoletes", []).append(row)
        else:
            rows.append(row)
    return rows


def _json(text: str) -> Any:
    try:
        return json.loads(text) if text.strip() else []
    except ValueError:
        raise CheckError("dnf5 printed something other than JSON. It must be 5.2.4 or newer.") from None


def _ask(job: Job, *arguments: str) -> str:
    return _output(_run(job, *arguments))


def _output(done: Output) -> str:
    if done.code not in (0, _UPDATES_EXIST):
        raise CheckError(f"dnf5 failed: {redact(done.complaint)}. See whether `dnf check-upgrade` works.")
    return done.stdout


def _run(job: Job, *arguments: str) -> Output:
    options = {
        "cachedir": job.metadata,
        "system_cachedir": job.metadata,
        "logdir": job.scratch,
        "optional_metadata_types": "updateinfo",
        # It tries a silent server four times, and the others must get their turn.
        "timeout": max(1, min(30, int(job.deadline.remaining / 10))),
    }
    if any(argument.startswith("--repo=") for argument in arguments):  # a * that matches nothing is an error
        options |= {"*.countme": "false", "*.skip_if_unavailable": "false"}
    private = [f"--installroot={job.private}", *(f"--setopt={key}={value}" for key, value in options.items())]
    return run([job.program, "--assumeno", "--no-plugins", *private, *arguments], job.deadline, env=job.env)
