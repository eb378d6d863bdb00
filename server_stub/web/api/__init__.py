"""The read API for machines and reports, and the health check."""
