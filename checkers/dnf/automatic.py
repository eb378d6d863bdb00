"""dnf-automatic: whether it installs updates, how its last run ended, and which updates it will install."""

import json
from collections.abc import Mapping, Sequence
from configparser import ConfigParser, Error
from datetime import datetime, timezone
from pathlib import Path

from checkers import AutomaticUpdates, CheckError, Deadline, Result, run
from checkers.dnf import dnf4
from checkers.dnf.job import Job
from checkers.toolkit.files import decode_anyhow
from checkers.toolkit.hints import command
from checkers.toolkit.rpm.findings import Findings, Pending, main_repositories
from checkers.toolkit.sysroot import HOST
from checkers.toolkit.timers import BOOTED, Timer, read_timers
from protocol import Update
from protocol.text import redact, shorten

_CONFIG = "/etc/dnf/automatic.conf"
_DNF5_DEFAULTS = "/usr/share/dnf5/dnf5-plugins/automatic.conf"
# systemd's ids for "Deactivated successfully" and "Failed with result".
_SUCCEEDED, _FAILED = "7ad2d189f7e94e70a38c781354912448", "d9b373ed55a64feb8242e02dbe79a49c"


def add_automatic(result: Result, listed: Mapping[str, Pending], findings: Findings, job: Job) -> None:
    """Sets `automatic_updates`, and each update's `automatic` where it is known. Adds no error."""
    if job.root != HOST or not (HOST / BOOTED).is_dir():
        return
    try:
        names = ["dnf5-automatic"] if job.is_dnf5 else ["dnf-automatic-install", "dnf-automatic"]
        active = [timer for timer in read_timers(names, job.deadline) if timer.active]
        configured = [(timer, _read_config(timer, job)) for timer in active]
        installing = next((pair for pair in configured if _installs(*pair)), None)
        result.automatic_updates = AutomaticUpdates(enabled=bool(installing))
        if installing:
            _describe(result, *installing, listed, findings, job)
    except CheckError as error:
        result.notes.append(f"automatic updates unknown ({error})")


def _describe(
    result: Result,
    timer: Timer,
    config: ConfigParser,
    listed: Mapping[str, Pending],
    findings: Findings,
    job: Job,
) -> None:
    succeeded_at, last_failure = _history(timer, job.deadline)
    state = AutomaticUpdates(enabled=True, last_success_at=succeeded_at, next_run_at=timer.next_at)
    result.automatic_updates = state
    only_security = config.get("commands", "upgrade_type", fallback="") == "security"
    if job.is_dnf5:
        planned, refusal = _by_rule(result.updates, listed, config, only_security=only_security), None
    else:
        planned, refusal = dnf4.automatic_plan(job, _config_file(timer), findings.failed)
    if refusal:
        state.failure = f"{refusal.rstrip('.')}. Repair that, or see more with `{job.command('upgrade')}`."
    elif only_security and (blind := _without_advisories(listed, findings)):
        state.failure = blind
    elif last_failure:
        state.failure = last_failure
        return  # nothing says whether the next run will fare better
    for update in result.updates if planned is not None else ():
        update.automatic = (listed[update.name].name, listed[update.name].arch) in (planned or ())


def _config_file(timer: Timer) -> str:
    return next((word for word in timer.arguments if word.startswith("/")), _CONFIG)


def _read_config(timer: Timer, job: Job) -> ConfigParser:
    config = ConfigParser(interpolation=None, strict=False, allow_no_value=True)
    for name in [_DNF5_DEFAULTS] * job.is_dnf5 + [_config_file(timer)]:
        try:
            config.read_string(decode_anyhow(Path(name).read_bytes()))
        except FileNotFoundError:
            continue
        except (OSError, Error) as error:  # the parser's text may quote a password
            cause = error.strerror if isinstance(error, OSError) else "a line is no section or setting"
            raise CheckError(f"{name}: {cause}") from error
    return config


def _installs(timer: Timer, config: ConfigParser) -> bool:
    """The flags of a unit override the file, whose default is only to download."""
    if flags := [word for word in timer.arguments if word in ("--installupdates", "--no-installupdates")]:
        return flags[-1] == "--installupdates"
    return (config.get("commands", "apply_updates", fallback="") or "").lower() in ("1", "yes", "true", "on")


def _by_rule(
    updates: Sequence[Update], listed: Mapping[str, Pending], config: ConfigParser, *, only_security: bool
) -> set[tuple[str, str]] | None:
    """For dnf 5, which has no plan to ask for. None where [base] changes what dnf sees."""
    if config.has_section("base") and set(config["base"]) - {"debuglevel"}:
        return None
    wanted = (listed[update.name] for update in updates if update.is_security or not only_security)
    return {(update.name, update.arch) for update in wanted if not update.obstacle}


def _without_advisories(listed: Mapping[str, Pending], findings: Findings) -> str | None:
    """A third party's repository often has none, so this is a failure only where the system's has none."""
    sources = {update.repository for update in listed.values()}
    if not sources or (
        findings.with_advisories and not main_repositories(sources - {*findings.with_advisories})
    ):
        return None
    return (
        "It installs only what security advisories name, and the system's repositories have none. "
        f"Set upgrade_type = default in {_CONFIG}."
    )


def _history(timer: Timer, deadline: Deadline) -> tuple[datetime | None, str | None]:
    """When it last ran well, and why its last run failed if it did. Only the journal outlasts a boot."""
    unit = f"{timer.name}.service"
    succeeded_at, failed_at = (_last_logged(unit, event, deadline) for event in (_SUCCEEDED, _FAILED))
    if timer.ended_at and not timer.failed:
        return timer.ended_at, None
    if not timer.failed and not (failed_at and (not succeeded_at or succeeded_at < failed_at)):
        return succeeded_at, None
    said = _journal(deadline, "--lines=3", "--output=cat", f"_SYSTEMD_UNIT={unit}")
    cause = shorten(redact(" ".join(said.split())), 500)
    more = command("journalctl", "--unit", unit)
    return succeeded_at, f"Its last run failed{cause and f' ({cause})'}. `{more}` shows more."


def _last_logged(unit: str, event: str, deadline: Deadline) -> datetime | None:
    entry = _journal(deadline, "--lines=1", "--output=json", "_PID=1", f"UNIT={unit}", f"MESSAGE_ID={event}")
    if not entry.startswith("{"):
        return None
    return datetime.fromtimestamp(int(json.loads(entry)["__REALTIME_TIMESTAMP"]) // 1_000_000, timezone.utc)


def _journal(deadline: Deadline, *arguments: str) -> str:
    """Empty for a user who may not read it."""
    return run(["journalctl", "--quiet", "--no-pager", *arguments], deadline.part(0.5)).stdout
