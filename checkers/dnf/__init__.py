"""Pending updates on Fedora, RHEL and their relatives."""

from checkers import Applies, Result
from checkers.toolkit.hints import HintFromCheck
from checkers.toolkit.rpm.system import manages
from checkers.toolkit.sysroot import RootSettings

__all__ = ["Dnf"]


class Dnf(HintFromCheck):
    """Pending updates and security advisories from dnf 4 or 5."""

    name = "dnf"
    settings: RootSettings

    def applies(self) -> Applies:
        return manages(self.name, self.settings.root)

    def check(self) -> Result:
        from checkers.dnf.check import check

        result, self._hint = check(self.settings, self.context)
        return result
