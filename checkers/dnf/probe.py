"""Asks dnf 4 through its API and prints JSON. Runs under dnf's own Python, which may be as old as 3.6."""

import json
import logging
import os
import shutil
import signal
import sys
from fnmatch import fnmatchcase
from glob import glob
from typing import Any, Dict, List  # noqa: UP035

import dnf
import hawkey

Strings = List[str]  # noqa: UP006
Rows = List[Any]  # noqa: UP006
Fields = Dict[str, Any]  # noqa: UP006

# These write to the system or report to a vendor as soon as they are loaded.
WRITING_PLUGINS = [
    "subscription-manager",
    "product-id",
    "upload-profile",
    "generate_completion_cache",
    "local",
]


class Warnings(logging.Handler):
    """dnf only logs a warning when it skips a file that it cannot read."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: Strings = []
        logging.getLogger("dnf").addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(record.getMessage())


class NoNewKeys:
    """Left alone, the API trusts any key that a repository offers."""

    def _confirm(self, *key: Any) -> bool:
        return False


def configure(job: Fields, automatic: Any = None) -> Any:
    conf = dnf.conf.Conf()
    root, private = job["root"], job["private"]
    conf.config_file_path = os.path.join(private, "etc/dnf/dnf.conf")
    conf.read()
    if automatic:  # before our own places, which its [base] must not move
        automatic.update_baseconf(conf)
    conf.reposdir = [os.path.join(root, folder.lstrip("/")) for folder in conf.reposdir]
    conf.installroot = private
    conf.cachedir = job["cache"]
    conf.logdir = conf.persistdir = job["scratch"]
    conf.plugins = conf.plugins and root == "/"  # an image must not choose code for us to run
    conf.substitutions.update_from_etc(root, conf.varsdir)
    release, major, minor = conf.releasever, None, None
    if release is None and hasattr(dnf.rpm, "detect_releasevers"):
        release, major, minor = dnf.rpm.detect_releasevers(private)
    # In dnf's own order: setting the release also resets its two parts.
    conf.releasever = release or dnf.rpm.detect_releasever(private) or job["release"]
    if major:
        conf.releasever_major = major
    if minor:
        conf.releasever_minor = minor
    return dnf.Base(conf)


def read_repositories(base: Any) -> Strings:
    """Gives dnf's complaints about the files that it skipped."""
    base.init_plugins(WRITING_PLUGINS)
    base.pre_configure_plugins()
    warnings = Warnings()
    base.read_all_repos()
    skipped = [text for text in warnings.texts if "missing name" not in text and "more than once" not in text]
    base.configure_plugins()
    return skipped


def download(repo: Any, patience: int, complaint: str) -> None:
    """The life of a child process. The alarm ends it even inside librepo."""
    status, warnings = 1, Warnings()
    try:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(patience)
        repo._repo.expire()
        repo.load()
        status = 0
    except Exception as error:
        with open(complaint, "w", encoding="utf-8", errors="replace") as file:
            file.write(" ".join([*warnings.texts[-1:], str(error)]))
    finally:
        os._exit(status)


def refresh(base: Any, job: Fields) -> Fields:
    """Gives the cause for each repository that failed, and leaves those out.

    All at once, so that each keeps its own timeout and retries, and a silent one costs no other its turn.
    """
    for unfinished in glob(os.path.join(job["cache"], "*", "tmpdir.*")):
        shutil.rmtree(unfinished, ignore_errors=True)
    children, failed = [], {}
    for repo in base.repos.iter_enabled():
        repo.countme = False  # the host's own dnf has been counted already
        repo._set_key_import(NoNewKeys())
        repo.gpgkey = []  # or it looks at a new key with gpg, which leaves a folder in /run/user
        complaint = os.path.join(job["scratch"], repo.id + ".error")
        child = os.fork()
        if not child:
            download(repo, job["patience"], complaint)
        children.append((repo, child, complaint))
    for repo, child, complaint in children:
        if os.waitpid(child, 0)[1] == 0:
            repo._repo.setSyncStrategy(dnf.repo.SYNC_LAZY)
            repo.skip_if_unavailable = False
            continue
        repo.disable()
        failed[repo.id] = "it did not answer in time. If it is only slow, raise this checker's timeout"
        if os.path.exists(complaint):
            with open(complaint, encoding="utf-8") as file:
                failed[repo.id] = file.read()
    return failed


def wanted_from_its_repository(package: Any) -> bool:
    def among(patterns: Strings) -> bool:
        return any(
            fnmatchcase(name, pattern) for pattern in patterns for name in (package.name, str(package))
        )

    repo = package.repo
    return not among(repo.excludepkgs) and (not repo.includepkgs or among(repo.includepkgs))


def upgrades(query: Any) -> Any:
    try:
        found = query.filter(upgrades_by_priority=True)
    except hawkey.ValueException:  # older than RHEL 8.3
        found = query.upgrades()
    return found.filter(arch__neq=["src", "nosrc"]).latest()


def row(new: Any, old: Any, obstacle: str = "", **more: Any) -> Fields:
    versions = {"installed": old.evr, "offered": new.evr, "repository": new.reponame}
    versions.update(vendor=new.vendor or "", source_rpm=new.sourcerpm or "")
    replaces = None if old.name == new.name else old.name
    return dict(versions, name=new.name, arch=new.arch, obstacle=obstacle or None, replaces=replaces, **more)


class Plan:
    """What `dnf upgrade --nobest` would do."""

    def __init__(self, base: Any) -> None:
        self._base = base
        base.upgrade_all()
        goal = base._goal
        goal.add_protected(base.sack.query().filter(name=base.conf.protected_packages))
        self.solved = goal.run(force_best=False, ignore_weak_deps=True)
        self.keeps_vendor = not getattr(base.conf, "allow_vendor_change", True)
        arriving = goal.list_upgrades() + goal.list_installs() if self.solved else []
        self.versions = {(new.name, new.arch): new.evr for new in arriving}
        self.removes = {
            (new.name, new.arch): sorted({old.name for old in goal.obsoleted_by_package(new)} - {new.name})
            for new in arriving
        }
        self.leaving = {name for names in self.removes.values() for name in names}

    def row(self, new: Any, old: Any) -> Fields:
        key = new.name, new.arch
        obstacle = ""
        if self.solved and self.versions.get(key) != new.evr and new.name not in self.leaving:
            obstacle = "VENDOR" if self.keeps_vendor and new.vendor != old.vendor else "DEPENDENCIES"
        more = {"removes": self.removes.get(key, []), "part_way": key in self.versions}
        return row(
            new,
            old,
            obstacle,
            still_offered=obstacle == "VENDOR" and is_still_offered(self._base, old),
            **more,
        )


def pending(base: Any, installed: Any, successors: Any) -> Rows:
    def current(new: Any) -> Any:
        namesakes = installed.filter(name=new.name)
        return max(namesakes.filter(arch=new.arch) or namesakes)

    free = [(new, current(new)) for new in upgrades(base.sack.query())]
    for new in successors if base.conf.obsoletes else []:
        retired = installed.filter(
            provides=new.obsoletes, name=[str(old).split()[0] for old in new.obsoletes]
        )
        if retired and not installed.filter(name=new.name):
            free.append((new, retired[0]))
    rows = {}
    if free:
        plan = Plan(base)
        rows = {(new.name, new.arch): plan.row(new, old) for new, old in free}
    for new in upgrades(base.sack.query(flags=hawkey.IGNORE_REGULAR_EXCLUDES)):
        if (new.name, new.arch) not in rows and wanted_from_its_repository(new):
            rows[new.name, new.arch] = row(new, current(new), "LOCK")
    return list(rows.values())


class Streams:
    """An advisory for Node.js 20 says nothing about the installed 18, so other streams do not count."""

    def __init__(self, base: Any) -> None:
        self._database = base._ts
        self._of_artifact: Fields = {}
        for module in base._moduleContainer.getModulePackages():
            for artifact in module.getArtifacts():
                self._of_artifact.setdefault(artifact, set()).add(f"{module.getName()}:{module.getStream()}")

    def same(self, old: Any, candidates: Any) -> Rows:
        labels = [header["modularitylabel"] for header in self._database.dbMatch("name", old.name)]
        own = {":".join(label.split(":")[:2]) for label in labels if label} or self._of(old)
        return [new for new in candidates if self._of(new) & own]

    def _of(self, package: Any) -> Any:
        artifact = f"{package.name}-{package.epoch}:{package.version}-{package.release}.{package.arch}"
        return self._of_artifact.get(artifact, {""})


def is_still_offered(base: Any, old: Any) -> bool:
    """Whether its vendor has this build or a later one in a repository."""
    offered = base.sack.query(flags=hawkey.IGNORE_EXCLUDES).available().filter(name=old.name)
    return any(new.vendor == old.vendor and not new.evr_lt(old) for new in offered)


def hidden(base: Any, installed: Any, rows: Rows, fixes: Rows) -> Rows:
    """For each fix above all that is listed: the newest version, whatever keeps it out."""
    listed = {(row["name"], row["arch"]): row["offered"] for row in rows}
    missed = {
        (name, arch)
        for name, arch, version, *_ in fixes
        if (name, arch) not in listed or base.sack.evr_cmp(version, listed[name, arch]) > 0
    }
    if not missed:
        return []
    found, streams = [], Streams(base)
    for name, arch in sorted(missed):
        for old in installed.filter(name=name, arch=arch):
            every, unexcluded, visible = (
                base.sack.query(flags=flags).available().filter(name=name, arch=arch, evr__gt=old.evr)
                for flags in (hawkey.IGNORE_EXCLUDES, hawkey.IGNORE_REGULAR_EXCLUDES, hawkey.APPLY_EXCLUDES)
            )
            for new in sorted(streams.same(old, every))[-1:]:
                obstacle = "PRIORITY" if new in visible else "LOCK" if new in unexcluded else "MODULE"
                found.append(row(new, old, obstacle, still_offered=is_still_offered(base, old)))
    return found


def find(base: Any) -> Fields:
    visible = base.sack.query()
    installed = base.sack.query(flags=hawkey.IGNORE_EXCLUDES).installed().latest()
    successors = visible.available().filter(obsoletes=visible.installed()).latest()
    fixes = []
    # The second kind is for a package that changes its name or its architecture.
    arriving = successors.union(upgrades(visible))
    for entry in installed.get_advisory_pkgs(hawkey.GT) + arriving.get_advisory_pkgs(hawkey.EQ):
        advisory = entry.get_advisory(base.sack)
        if advisory.type == hawkey.ADVISORY_SECURITY:
            cves = [each.id for each in advisory.references if each.type == hawkey.REFERENCE_CVE and each.id]
            fixes.append([entry.name, entry.arch, entry.evr, advisory.severity or "", [advisory.id, *cves]])
    rows = pending(base, installed, successors)
    return {"pending": rows, "hidden": hidden(base, installed, rows, fixes), "fixes": fixes}


def automatic_plan(job: Fields) -> Fields:
    """What dnf-automatic would install, by its own settings and its own choice of updates."""
    from dnf.automatic.main import AutomaticConfig, upgrade

    try:
        settings = AutomaticConfig(job["automatic"])
        base = configure(job, settings)
        read_repositories(base)
        for repo in list(base.repos.iter_enabled()):
            repo._repo.setSyncStrategy(dnf.repo.SYNC_ONLY_CACHE)
            if repo.id in job["failed"]:
                if not repo.skip_if_unavailable:
                    raise dnf.exceptions.Error(f"It stops at the repository {repo.id}, which fails")
                repo.disable()
        base.fill_sack()
        upgrade(base, settings.commands.upgrade_type)
        base.resolve()
    except dnf.exceptions.Error as error:
        return {"planned": [], "refusal": " ".join(str(error).split())[:600]}
    return {"planned": [[new.name, new.arch] for new in base.transaction.install_set], "refusal": None}


def main(job: Fields) -> Fields:
    if "automatic" in job:
        return automatic_plan(job)
    base = configure(job)
    skipped = read_repositories(base)
    failed = refresh(base, job)
    base.fill_sack()
    everything = base.sack.query(flags=hawkey.IGNORE_EXCLUDES)
    if not everything.installed():
        raise dnf.exceptions.Error("it finds no installed package")
    loaded = {repo.id: repo.get_metadata_path("updateinfo") for repo in base.repos.iter_enabled()}
    offers_base = bool(everything.available().filter(name=job["base"], arch__neq="src"))
    return dict(find(base), skipped=skipped, failed=failed, loaded=loaded, offers_base=offers_base)


if __name__ == "__main__":
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # plugins print banners
    try:
        with answer:
            json.dump(main(json.load(sys.stdin)), answer)
    except dnf.exceptions.Error as error:
        sys.exit(str(error))
