"""What is installed, and what it is built from."""
