"""Pending updates on Fedora, RHEL and their relatives."""

from checkers import Applies, Checked, HintFromCheck
from checkers.toolkit.rpm.system import manages
from checkers.toolkit.sysroot import RootSettings

__all__ = ["Dnf"]


class Dnf(HintFromCheck):
    """Pending updates and security advisories from dnf 4 or 5."""

    name = "dnf"
    settings: RootSettings

    def applies(self) -> Applies:
        return manages(self.name, self.settings.root)

    def check_with_hint(self) -> Checked:
        from checkers.dnf.check import check

        return check(self.settings, self.context)
