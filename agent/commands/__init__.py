"""The command line, every command but `run`, and what only they need, such as systemd."""
