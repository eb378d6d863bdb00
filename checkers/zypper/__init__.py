"""Pending updates on openSUSE and SLES."""

from checkers import Applies, Checked, HintFromCheck
from checkers.toolkit.rpm.system import manages
from checkers.toolkit.sysroot import RootSettings

__all__ = ["Zypper"]


class Zypper(HintFromCheck):
    """Pending updates and security patches from zypper."""

    name = "zypper"
    settings: RootSettings

    def applies(self) -> Applies:
        return manages(self.name, self.settings.root)

    def check_with_hint(self) -> Checked:
        from checkers.zypper.check import check

        return check(self.settings, self.context)
