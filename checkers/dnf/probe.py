"""Asks dnf 4 through its API and prints JSON. Runs under dnf's own Python, which may be as old as 3.6."""

import json
import logging
import os
import sys
from fnmatch import fnmatchcase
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


def configure(job: Fields) -> Any:
    conf = dnf.conf.Conf()
    root, private = job["root"], job["private"]
    conf.config_file_path = os.path.join(private, "etc/dnf/dnf.conf")
    conf.read()
    conf.reposdir = [os.path.join(root, folder.lstrip("/")) for folder in conf.reposdir]
    conf.installroot = private
    conf.cachedir = job["cache"]
    conf.logdir = conf.persistdir = job["scratch"]
    conf.timeout = min(conf.timeout, job["patience"])
    conf.plugins = conf.plugins and root == "/"  # an image must not choose code for us to run
    conf.substitutions["releasever"] = dnf.rpm.detect_releasever(private) or job["release"]
    conf.substitutions.update_from_etc(root)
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


def refresh(base: Any) -> Fields:
    """Gives the cause for each repository that failed, and leaves those out."""
    failed = {}
    for repo in list(base.repos.iter_enabled()):
        repo.countme = False  # the host's own dnf has been counted already
        repo._set_key_import(NoNewKeys())
        repo._repo.expire()
        warnings = Warnings()
        try:
            repo.load()
            repo.metadata_expire = -1
            repo.skip_if_unavailable = False
        except dnf.exceptions.RepoError as error:
            failed[repo.id] = " ".join([*warnings.texts[-1:], str(error)])
            repo.disable()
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


def row(new: Any, old: Any, phasing: str = "") -> Rows:
    replaces = None if old.name == new.name else old.name
    return [new.name, new.arch, old.evr, new.evr, new.reponame, phasing or None, replaces]


def survey(base: Any) -> Fields:
    visible = base.sack.query()
    everything = base.sack.query(flags=hawkey.IGNORE_REGULAR_EXCLUDES)
    installed = everything.installed().latest()
    chosen = {(new.name, new.arch): (new, "") for new in upgrades(visible)}
    for new in filter(wanted_from_its_repository, upgrades(everything)):
        chosen.setdefault((new.name, new.arch), (new, "held"))
    pending = []
    for new, phasing in chosen.values():
        namesakes = installed.filter(name=new.name)
        pending.append(row(new, max(namesakes.filter(arch=new.arch) or namesakes), phasing))
    successors = visible.available().filter(obsoletes=visible.installed()).latest()
    for new in successors if base.conf.obsoletes else []:
        retired = installed.filter(
            provides=new.obsoletes, name=[str(old).split()[0] for old in new.obsoletes]
        )
        if retired and not installed.filter(name=new.name):
            pending.append(row(new, retired[0]))
    fixes = []
    for entry in installed.get_advisory_pkgs(hawkey.GT) + successors.get_advisory_pkgs(hawkey.EQ):
        advisory = entry.get_advisory(base.sack)
        if advisory.type == hawkey.ADVISORY_SECURITY:
            fixes.append([entry.name, entry.arch, entry.evr, advisory.severity or ""])
    return {"pending": pending, "fixes": fixes}


def main(job: Fields) -> Fields:
    base = configure(job)
    skipped = read_repositories(base)
    failed = refresh(base)
    base.fill_sack()
    if not base.sack.query(flags=hawkey.IGNORE_EXCLUDES).installed():
        raise dnf.exceptions.Error("it finds no installed package")
    loaded = {repo.id: bool(repo.get_metadata_path("updateinfo")) for repo in base.repos.iter_enabled()}
    return dict(survey(base), skipped=skipped, failed=failed, loaded=loaded)


if __name__ == "__main__":
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # plugins print banners
    try:
        with answer:
            json.dump(main(json.load(sys.stdin)), answer)
    except dnf.exceptions.Error as error:
        sys.exit(str(error))
