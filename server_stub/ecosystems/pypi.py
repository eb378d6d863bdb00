"""Python's packages from PyPI."""

from typing import Any

from packaging.utils import canonicalize_name
from packaging.version import InvalidVersion, Version

from server_stub.ecosystems.base import OSV, Applications, Credit, Source


def _order(version: str) -> Any:
    """A local label does not count, as in pip's specifiers: `<=2.0` holds for 2.0+cpu."""
    try:
        return Version(version.partition("+")[0])
    except InvalidVersion:
        return None


class PyPI(Applications):
    name, kinds, feed, checker = "PyPI", ("pypi",), "pypi", "python"
    source = Source(
        f"{OSV}/PyPI/all.zip",
        Credit("GitHub's and PyPA's advisories, through OSV (CC BY 4.0)", "https://osv.dev/"),
    )
    order = staticmethod(_order)
    prefixes = "python-", "python3-", "py3-"

    def spelled(self, name: str) -> str:
        return canonicalize_name(name)


ECOSYSTEM = PyPI()
