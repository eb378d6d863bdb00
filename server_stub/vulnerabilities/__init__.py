"""Which flaws the fleet has: its updates and inventories, matched with the feeds."""
