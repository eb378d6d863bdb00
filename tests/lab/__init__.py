"""Starts the real tools that the tests run against, and the few stand-ins for what cannot be reached."""
