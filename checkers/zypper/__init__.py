"""Pending updates on openSUSE and SLES."""

from checkers import Applies, Result
from checkers.toolkit.hints import HintFromCheck
from checkers.toolkit.rpm.system import manages
from checkers.toolkit.sysroot import RootSettings

__all__ = ["Zypper"]


class Zypper(HintFromCheck):
    """Pending updates and security patches from zypper."""

    name = "zypper"
    settings: RootSettings

    def applies(self) -> Applies:
        return manages(self.name, self.settings.root)

    def check(self) -> Result:
        from checkers.zypper.check import check

        result, self._hint = check(self.settings, self.context)
        return result
