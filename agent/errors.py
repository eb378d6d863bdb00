"""Bad usage or config."""


class UsageError(Exception):
    """The message names the place, the cause and the remedy. The command exits with status 2."""
