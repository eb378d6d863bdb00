"""Which archives carry security fixes, from the fields of their Release files alone."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

_DISTRIBUTIONS = ("Debian", "Ubuntu", "Devuan")


class Archive(NamedTuple):
    origin: str
    label: str
    suite: str
    codename: str
    site: str
    component: str

    @property
    def publisher(self) -> str:
        return self.origin or self.label or self.site or "a local source"

    @property
    def title(self) -> str:
        """Debian's Suite changes from stable to oldstable, and Ubuntu's Codename lacks the pocket."""
        release = self.suite if self.suite.startswith(self.codename) else self.codename
        return f"{self.publisher} {release}".strip()

    @property
    def release(self) -> str:
        """The codename without a pocket such as -updates."""
        return re.split("[-/]", self.codename or self.suite)[0].lower()

    @property
    def is_official(self) -> bool:
        """A distribution's own, or an exact copy. A mirror that republishes may keep the Origin alone."""
        return self.origin in _DISTRIBUTIONS and self.label.startswith(self.origin)

    @property
    def is_base(self) -> bool:
        """The archive that holds a whole release."""
        whole = self.component == "main" and "-" not in self.suite + self.codename
        return whole and self.is_official and self.label == self.origin

    @property
    def needs_pro(self) -> bool:
        return self.origin.startswith("UbuntuESM")

    @property
    def is_rolling(self) -> bool:
        return self.suite.startswith(("testing", "unstable"))

    def is_security(self, patterns: Iterable[str]) -> bool:
        # No Origin is required, since a private mirror rewrites it.
        if self.label == "Debian-Security" or any(
            name.endswith("-security") for name in (self.suite, self.codename)
        ):
            return True
        # Debian's extended LTS carries nothing else, but a vendor's "-lts" suite is an ordinary one.
        if "freexian" in (self.origin + self.label + self.site).lower() and self.suite.endswith("-lts"):
            return True
        return self.matches(patterns)

    def matches(self, patterns: Iterable[str]) -> bool:
        names = [name.lower() for name in (self.suite, self.codename, self.label) if name]
        return any(fnmatchcase(name, pattern.lower()) for name in names for pattern in patterns)
