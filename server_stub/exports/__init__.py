"""Saved queries that make files, on request or on a schedule, and send them."""
