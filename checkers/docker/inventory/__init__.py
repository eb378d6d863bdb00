"""What runs on this host, and what is inside it."""
