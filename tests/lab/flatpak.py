"""The real flatpak, with installations and remotes of its own under one folder."""

import platform

from tests.lab.systems import sh, write
from tests.lab.tools import need

ARCH = platform.machine()
PLATFORM = "org.lab.Platform"


def flatpak_env(folder):
    """Under which flatpak knows no installation of this machine."""
    places = {"SYSTEM_DIR": "system", "USER_DIR": "user", "CONFIG_DIR": "etc", "RUN_DIR": "run"}
    places |= {"TRIGGERSDIR": "triggers", "SYSTEM_CACHE_DIR": "system-cache"}
    env = {f"FLATPAK_{name}": str(folder / place) for name, place in places.items()}
    return env | {name: str(folder / "home") for name in ("HOME", "XDG_CACHE_HOME", "XDG_DATA_HOME")}


def flatpak(*arguments):
    return sh(need("flatpak"), *arguments)


class Remote:
    """A repository in `folder`. `signing` has the options with which flatpak signs it."""

    def __init__(self, folder, *signing):
        self.folder, self._signing, self._builds = folder, signing, 0

    def app(self, name, *options, runtime="1", extension=None):
        metadata = f"[Application]\nname={name}\nruntime={PLATFORM}/{ARCH}/{runtime}\n"
        if extension:
            metadata += f"[Extension {name}.{extension}]\ndirectory=extra\n"
        self._publish(metadata, "stable", options)

    def runtime(self, *options, name=PLATFORM, branch="1"):
        self._publish(f"[Runtime]\nname={name}\n", branch, ["--runtime", *options])

    def _publish(self, metadata, branch, options):
        """Each time with other content."""
        self._builds += 1
        build = self.folder.with_name(f"{self.folder.name}-build")
        for name, text in {"metadata": metadata, "files/n": self._builds, "usr/n": self._builds}.items():
            write(build, name, str(text))
        (build / "export").mkdir(exist_ok=True)
        flatpak("build-export", *self._signing, *options, self.folder, build, branch)
