"""The words by which a page shows a parameter or a field. Files and the API keep the names."""

_LABELS = {
    "id": "Flaw",
    "cves": "CVEs",
    "epss": "EPSS",
    "ok": "OK",
    "hours": "Last hours",
    "days": "Last days",
    "start_date": "From",
    "end_date": "Until",
    "older_than_days": "Older than (days)",
    "first_seen_at": "First seen",
    "due_at": "Due",
    "fixed_at": "Fixed",
    "cve": "CVE",
    "within_days": "Or due within (days)",
    "on_time_share": "Share on time",
    "dated_at": "Reported",
    "total_updates": "Updates",
    "machine_id": "Machine no.",
    "report_id": "Report no.",
    "fields": "Columns",
}


def label(name: str) -> str:
    return _LABELS.get(name) or name.replace("_", " ").capitalize()
