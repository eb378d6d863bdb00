"""Taking reports in: from `POST /api/v1/report` to the commit."""
