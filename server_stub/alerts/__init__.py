"""Alerts and the digest.

They are worked out from what is stored, by a thread of their own, so they cannot slow or fail a report.
"""
