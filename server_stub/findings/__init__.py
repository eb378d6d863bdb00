"""Matching packages with the feeds, and opening and ending findings. `fleet/` reads the result."""
