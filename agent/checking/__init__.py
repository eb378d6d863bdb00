"""From the config to a report: running the checkers and assembling what they found."""
