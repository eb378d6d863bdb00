"""Fleet queries. One catalogue drives the API, the command, the Reports page and the exports."""
