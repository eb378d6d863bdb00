"""The receiver. Its interfaces are the `update-receiver` command and the HTTP API, none in Python."""

__all__: list[str] = []
