"""What the dnf and zypper checkers share. Not a checker itself."""

__all__: list[str] = []
