"""Which archives carry security fixes, from the fields of their Release files alone."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple


class Archive(NamedTuple):
    origin: str
    label: str
    suite: str
    codename: str
    site: str

    @property
    def publisher(self) -> str:
        return self.origin or self.label or self.site or "a local source"

    @property
    def title(self) -> str:
        """Debian's Suite changes from stable to oldstable, and Ubuntu's Codename lacks the pocket."""
        release = self.suite if self.suite.startswith(self.codename) else self.codename
        return f"{self.publisher} {release}".strip()

    def is_security(self, patterns: Iterable[str]) -> bool:
        # No Origin is required, since a private mirror rewrites it.
        if self.label == "Debian-Security" or any(
            name.endswith("-security") for name in (self.suite, self.codename)
        ):
            return True
        # Debian's extended LTS carries nothing else, but a vendor's "-lts" suite is an ordinary one.
        if "freexian" in (self.origin + self.label + self.site).lower() and self.suite.endswith("-lts"):
            return True
        names = [name.lower() for name in (self.suite, self.codename, self.label) if name]
        return any(fnmatchcase(name, pattern.lower()) for name in names for pattern in patterns)
