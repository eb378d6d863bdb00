"""What runs on this host, from its engines alone."""
