"""The `agent` command. Its interface is the command line and the config file; it offers no Python names."""

__all__: list[str] = []
