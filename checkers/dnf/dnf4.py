"""dnf 4 has no structured output, so a probe asks its API."""

import json
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from checkers import CheckError, run
from checkers.dnf.job import Job
from checkers.toolkit.rpm.findings import Findings, Fix, Obstacle, Pending
from checkers.toolkit.rpm.system import has_advisories
from protocol.text import redact

_PROBE = Path(__file__).with_name("probe.py")


def find(job: Job) -> Findings:
    answer = _ask(job)
    errors = [
        f"dnf skipped part of its configuration: {redact(text)} Repair it." for text in answer["skipped"]
    ]
    errors += [job.skipped(repository, cause) for repository, cause in answer["failed"].items()]
    if not answer["loaded"] and not errors:
        raise job.no_repository()
    if not answer["offers_base"] and not errors:
        errors.append(job.no_base(answer["loaded"]))
    return Findings(
        [_pending(row) for row in answer["pending"]],
        [_pending(row) for row in answer["hidden"]],
        [Fix(*row) for row in answer["fixes"]],
        [
            name
            for name, file in answer["loaded"].items()
            if file and has_advisories(Path(file).with_name("repomd.xml"))
        ],
        errors,
        failed=list(answer["failed"]),
    )


def automatic_plan(
    job: Job, config_file: str, failed: Collection[str]
) -> tuple[set[tuple[str, str]], str | None]:
    """The names and architectures that dnf-automatic would install, or why it would give up.

    It goes by the metadata that `find` has fetched.
    """
    answer = _ask(job, automatic=config_file, failed=list(failed))
    return {(name, arch) for name, arch in answer["planned"]}, answer["refusal"] and redact(answer["refusal"])


def _ask(job: Job, **more: object) -> Any:
    request = {
        "root": str(job.root),
        "private": str(job.private),
        "cache": str(job.metadata),
        "scratch": str(job.scratch),
        "release": job.release,
        "base": sorted(job.base),
        "patience": max(1, int(job.deadline.remaining * 0.7)),
    }
    command = [_interpreter(job.program), "-I", "-B", str(_PROBE)]
    done = run(command, job.deadline, env=job.env, stdin=json.dumps(request | more))
    if done.code != 0:
        raise CheckError(f"dnf failed: {redact(done.complaint)}. See whether `dnf check-update` works.")
    return json.loads(done.stdout)


def _pending(row: dict[str, Any]) -> Pending:
    return Pending(**{**row, "obstacle": row["obstacle"] and Obstacle[row["obstacle"]]})


def _interpreter(program: str) -> str:
    """The Python that has dnf's modules: on RHEL 8 it is not even on the PATH."""
    with open(program, "rb") as script:
        words = os.fsdecode(script.readline(200)).removeprefix("#!").split()
    if words and "python" in words[0]:
        return words[0]
    if os.path.exists(platform_python := "/usr/libexec/platform-python"):
        return platform_python
    return "/usr/bin/python3"
