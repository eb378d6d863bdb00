"""Recreating a container with Compose, where that keeps it as it is."""
