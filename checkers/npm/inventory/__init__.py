"""What is installed and where, from the disk alone."""
