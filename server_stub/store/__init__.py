"""The database: where it is, its tables, its transactions and its migrations."""
