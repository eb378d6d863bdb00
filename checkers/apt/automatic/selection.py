"""Which packages unattended-upgrades would upgrade, from the probe."""

from collections.abc import Collection
from typing import NamedTuple

from checkers import CheckError
from checkers.apt.automatic import probe
from checkers.apt.automatic.config import OWN, Config, Refused
from checkers.apt.native.commands import Commands, apt_command
from checkers.apt.native.host import Host
from checkers.apt.native.versions import Versions, ask_python_apt, narrowed
from checkers.apt.sources.archives import Archive
from protocol import Update


class Selection(NamedTuple):
    upgraded: dict[str, list[Archive]]
    """For each package, the archives of the versions that it is brought up to or past."""
    unsure: Collection[str]
    """Those that depend on a changed configuration file, in a package that could not be looked into."""
    asking: dict[str, str]
    """Those that it leaves because dpkg would ask about a configuration file, each with that file."""
    stuck: Collection[str]
    """Those that it wants, and leaves because of their dependencies."""

    def installs(self, update: Update) -> bool | None:
        """It may stop at a lower version than apt's. That counts, unless it lacks the update's fix."""
        if update.name in self.unsure:
            return None
        if update.name not in self.upgraded:
            return False
        return not update.is_security or any(a.title == update.source for a in self.upgraded[update.name])


def select(
    config: Config,
    allowed: set[Archive],
    host: Host,
    commands: Commands,
    versions: Versions,
    *,
    may_download: bool,
) -> Selection:
    """Raises Refused."""
    request = {
        "allowed": list(allowed),
        "blacklist": config.expressions("Package-Blacklist"),
        "whitelist": config.expressions("Package-Whitelist"),
        "strict": config.flag(OWN + "Package-Whitelist-Strict", default=False),
        "dpkg_asks": {"--force-confold", "--force-confnew"}.isdisjoint(
            map(str.strip, config.values("DPkg::Options"))
        ),
        "root": str(host.root),
        "archives": str(host.archives),
        "downloads": str(commands.folder / "conffiles") if may_download else None,
    }
    # The narrowed lists lack what is not installed, and are enough unless an update needs some of that.
    for lists in (narrowed(commands), commands) if versions.simple else (commands,):
        answer = ask_python_apt(
            probe.__file__, {**request, "options": lists.options}, lists.deadline.part(0.7)
        )
        if not answer:
            raise CheckError("python3-apt cannot be used")
        if answer["broken"]:
            raise Refused(f"Installed packages are broken. Run `{apt_command('--fix-broken', 'install')}`.")
        if not answer["stuck"]:
            break
    upgraded = {}
    for package in versions.packages:
        if version := answer["versions"].get(package.name):
            reached = package.above(package.installed).keys() - package.above(version).keys()
            upgraded[package.name] = [archive for each in reached for archive in package.offers[each]]
    return Selection(upgraded, answer["unsure"], answer["asking"], answer["stuck"])
