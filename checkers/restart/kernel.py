"""Whether a reboot would start another kernel."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from checkers.toolkit.files import names_in
from checkers.toolkit.kernel import flavour, order

_IMAGE = re.compile(r"(?:vmlinu[xz]|Image|zImage|image)-(\d+\.\d+.*?)(?:\.gz|\.xz|\.efi|\.efi\.signed)?")
_LEFTOVER = re.compile(r"\.(?:old|bak|orig|sig|hmac|dpkg-\w+)$")
_SETUP_HEADER = 0x200


class Kernel(NamedTuple):
    release: str
    image: Path


def installed(root: Path) -> list[Kernel]:
    """Real images only: a folder of modules can outlive its kernel."""
    images = {
        release: modules / release / "vmlinuz"
        for modules in (root / "lib/modules", root / "usr/lib/modules")
        for release in names_in(modules)
    }
    found = {release: image for release, image in images.items() if os.path.isfile(image)}
    for name in names_in(root / "boot"):
        if (match := _IMAGE.fullmatch(name)) and not _LEFTOVER.search(name):
            # Manjaro names its images after the series (vmlinuz-6.6-x86_64), which is no release.
            is_release = match[1] in images or re.match(r"\d+\.\d+\.\d", match[1])
            if is_release and os.path.isfile(root / "boot" / name):
                found[match[1]] = root / "boot" / name
    return [Kernel(release, image) for release, image in found.items()]


def next_kernel(kernels: list[Kernel], running: str, root: Path) -> Kernel | None:
    """The one that the host should run, which may be the running one. None when its flavour is not here."""
    for pin in ("next-boot-pin", "proxmox-boot-pin"):
        try:
            pinned = (root / "etc/kernel" / pin).read_text(errors="replace").strip()
        except OSError:
            continue
        if kernel := next((kernel for kernel in kernels if kernel.release == pinned), None):
            return kernel
    alike = [kernel for kernel in kernels if flavour(kernel.release) == flavour(running)]
    newest = max(alike, key=lambda kernel: order(kernel.release), default=None)
    still_there = any((root / modules / running).is_dir() for modules in ("lib/modules", "usr/lib/modules"))
    if newest and order(newest.release) < order(running) and still_there:
        return None  # it was started from an image that is kept elsewhere
    return newest


def build_of(image: Path) -> str | None:
    """What `uname -v` will say under an x86 image; None for another kind. Raises OSError."""
    with image.open("rb") as file:
        start = file.read(0x10000 + 2 * _SETUP_HEADER)
    if start[_SETUP_HEADER + 2 : _SETUP_HEADER + 6] != b"HdrS":
        return None
    offset = _SETUP_HEADER + int.from_bytes(start[_SETUP_HEADER + 14 : _SETUP_HEADER + 16], "little")
    _, mark, build = start[offset:].partition(b"\0")[0].decode(errors="replace").partition(" #")
    return f"#{build}".strip() if mark else None
