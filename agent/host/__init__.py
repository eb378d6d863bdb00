"""The agent's own footing on this machine (folders, locks, processes), knowing nothing of updates."""
