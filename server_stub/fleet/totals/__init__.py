"""The fleet's totals, kept in memory and brought up to date from the database before each use."""
