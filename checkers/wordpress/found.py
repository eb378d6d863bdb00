"""The inventory of a site that only the shared search found."""

from pathlib import Path

from checkers import Deadline, Result
from checkers.wordpress.findings import Answers, Findings
from checkers.wordpress.inventory.installed import take_inventory
from checkers.wordpress.inventory.site import sites_of


def read_found(core: Path, deadline: Deadline) -> Result:
    findings = Findings()
    for site in sites_of(core):
        if site.config:  # else it was unpacked, but never set up
            inventory = take_inventory(site, deadline)
            findings.installed(inventory, Answers(), {})
            findings.result.errors += inventory.errors
    return findings.result
