"""Prometheus's text format, for node_exporter's textfile collector.

Written out here, since a plain install of the agent brings no metrics library.
"""

from collections import Counter
from collections.abc import Iterable

from protocol import Report

_Sample = tuple[dict[str, str], float]


def render(report: Report) -> str:
    entries = [({"checker": entry.name}, entry) for entry in report.checkers]
    kinds = Counter((entry.name, u.type, u.priority) for entry in report.checkers for u in entry.updates)
    return "".join(
        [
            _gauge(
                "checker_success",
                "1 when the checker saw everything, 0 when it has an error.",
                ((labels, int(not entry.error)) for labels, entry in entries),
            ),
            _gauge(
                "checker_duration_seconds",
                "How long the check took.",
                ((labels, e.duration_ms / 1000) for labels, e in entries if e.duration_ms is not None),
            ),
            _gauge(
                "pending_updates", "Pending updates.", ((labels, len(e.updates)) for labels, e in entries)
            ),
            _gauge(
                "security_updates",
                "Pending updates of type security or priority critical.",
                ((labels, sum(update.is_security for update in e.updates)) for labels, e in entries),
            ),
            _gauge(
                "updates_by_kind",
                "Pending updates by type and priority.",
                (
                    (dict(zip(("checker", "type", "priority"), kind, strict=True)), count)
                    for kind, count in sorted(kinds.items())
                ),
            ),
            _gauge(
                "last_run_timestamp_seconds",
                "When the checks ran.",
                [({}, int(report.timestamp.timestamp()))],
            ),
        ]
    )


def _gauge(name: str, meaning: str, samples: Iterable[_Sample]) -> str:
    name = f"update_agent_{name}"
    lines = [f"# HELP {name} {meaning}", f"# TYPE {name} gauge"]
    for labels, value in samples:
        pairs = ",".join(f'{key}="{_escaped(text)}"' for key, text in labels.items())
        lines.append(f"{name}{{{pairs}}} {value}" if pairs else f"{name} {value}")
    return "\n".join(lines) + "\n"


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
