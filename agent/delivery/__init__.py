"""From a report to a receiver that has taken it."""
