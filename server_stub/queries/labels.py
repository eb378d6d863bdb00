"""The words by which pages and charts show a parameter or a field. Files and the API keep the names."""

import re

_PARAMETERS = {
    "id": "Flaw",
    "hours": "Last hours",
    "days": "Last days",
    "start_date": "From",
    "end_date": "Until",
    "older_than_days": "Older than (days)",
    "within_days": "Or due within (days)",
    "cve": "CVE",
    "fields": "Columns",
    "expires": "Expires after",
    "notify": "Send to",
}
_FIELDS = {
    "id": "No.",
    "cves": "CVEs",
    "epss": "EPSS",
    "ok": "OK",
    "first_seen_at": "First seen",
    "due_at": "Due",
    "fixed_at": "Fixed",
    "dated_at": "Reported",
    "created_at": "Made",
    "created_by": "Made by",
    "ended_at": "Ended",
    "days": "Days to patch",
    "count": "Patched",
    "p90_days": "Days for 90%",
    "open_count": "Open",
    "open_median_days": "Median age of open",
    "open_oldest_days": "Oldest open",
    "on_time_share": "Share on time",
    "total_updates": "Updates",
    "machine_id": "Machine no.",
    "report_id": "Report no.",
}
# What stands in quotes is a user's own text, or a command.
_QUOTED_OR_NAME = re.compile(r"""(?<!\w)(['"`]).*?\1|\b([a-z]+(?:_[a-z]+)+)\b""")


def heading(field: str) -> str:
    return _FIELDS.get(field) or field.replace("_", " ").capitalize()


def label(parameter: str) -> str:
    return _PARAMETERS.get(parameter) or heading(parameter)


def in_words(sentence: str) -> str:
    """A sentence that was written for the API, with a label in place of each name such as `end_date`."""
    return _QUOTED_OR_NAME.sub(lambda found: f"“{label(found[2])}”" if found[2] else found[0], sentence)
