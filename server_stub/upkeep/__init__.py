"""Looking after the database: pruning it, backing it up and moving it."""
