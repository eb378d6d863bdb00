"""Pending updates of Flatpak's applications and runtimes."""

import shutil

from checkers import Applies, Checked, HintFromCheck

__all__ = ["Flatpak"]


class Flatpak(HintFromCheck):
    """Flatpak applications and runtimes that have an update, or have reached their end of life."""

    name = "flatpak"

    def applies(self) -> Applies:
        from checkers.flatpak.inventory import installations, of_other_users

        if not shutil.which("flatpak"):
            return Applies(False, "flatpak is not installed")
        if installations() or of_other_users():
            return Applies(True, "flatpak has installed something")
        return Applies(False, "flatpak has installed nothing")

    def check_with_hint(self) -> Checked:
        from checkers.flatpak.check import check

        return check(self.context)
