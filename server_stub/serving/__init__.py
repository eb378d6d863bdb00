"""The listening process: its socket, the limits on a connection, its log and its end."""
