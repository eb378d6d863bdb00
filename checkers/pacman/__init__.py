"""Pending updates on Arch Linux and its relatives."""

from checkers import Applies, Checked, HintFromCheck
from checkers.toolkit.sysroot import HOST, RootSettings, family, read_os_release

__all__ = ["Pacman"]


class Pacman(HintFromCheck):
    """Pending updates from pacman, with advisories from arch-audit where that is installed."""

    name = "pacman"
    settings: RootSettings

    def applies(self) -> Applies:
        if self.settings.root != HOST:
            return Applies(True, f"root is set to {self.settings.root}")
        ids = family(read_os_release())
        # Some derivatives name no parent, but they do have pacman installed by pacman.
        if ids & {"arch", "archarm"} or any(HOST.glob("var/lib/pacman/local/pacman-[0-9]*")):
            return Applies(True, "this host's packages are managed by pacman")
        return Applies(False, "this host's packages are not managed by pacman")

    def check_with_hint(self) -> Checked:
        from checkers.pacman.check import check

        return check(self.settings, self.context)
