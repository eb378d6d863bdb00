"""What the receiver knows: tokens, machines and reports. Every function takes a connection."""
