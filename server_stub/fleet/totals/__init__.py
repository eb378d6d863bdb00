"""The fleet's totals, kept by each receiver and brought up to date from the database before each use."""
