"""Whether a repository that offers the system itself was asked. Without one, "no updates" means nothing.

It goes by the names of packages, which a private mirror or a rebuild keeps, and not by addresses or vendors.
"""

from collections.abc import Collection, Iterable

from protocol.text import some_of

_BASE = {"glibc", "bash", "coreutils", "filesystem", "redhat-release", "system-release"}


def base_packages(installed: Collection[str], system_id: str) -> set[str]:
    """The installed packages that only the distribution offers. In an image without any, all of them."""
    return {*_BASE, f"{system_id}-release"}.intersection(installed) or set(installed)


def no_base_repository(base: Collection[str], asked: Iterable[str], remedy: str) -> str:
    return (
        f"No repository offers the system's own packages, such as {some_of(sorted(base), 3)}, so their "
        f"updates are unknown. Asked: {some_of(asked) or 'none'}. {remedy}"
    )
