"""Which registry speaks for a package, how to reach it, and what it answers."""
