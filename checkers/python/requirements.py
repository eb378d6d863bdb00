"""The ranges in an environment: what its packages ask of each other, and what its project asks of them."""

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from checkers.python.inventory import Environment, series

MAJOR = "a major upgrade"
_UPPER_BOUNDS = {"<", "<=", "==", "===", "~="}


def add_ranges(environment: Environment) -> None:
    packages = environment.packages
    for name, lines in environment.requirements.items():
        packages[name].requires = ranges_of(name, lines, environment.python)
    bounded = set()
    for file, line in environment.declared.lines:
        if (found := _applying(line, environment.python)) and found[0] in packages:
            _join(packages[found[0]].wanted, f"held by {file}", found[1])
            bounded |= {found[0] for each in found[1].specifier if each.operator in _UPPER_BOUNDS}
    needed = {name for package in packages.values() for name in package.requires}
    for package in environment.checked:
        package.is_direct = package.name not in needed
        # A tool is a program of its own, while a library's new major version can break the code that uses it.
        if package.name not in bounded and not environment.declared.tool:
            package.wanted[MAJOR] = series(package.version)


def ranges_of(name: str, lines: list[str], python: Version) -> dict[str, str]:
    """What a release of this package requires of others, without its extras."""
    ranges: dict[str, str] = {}
    for other, requirement in filter(None, (_applying(line, python) for line in lines)):
        if other != name:
            _join(ranges, other, requirement)
    return ranges


def _applying(line: str, python: Version) -> tuple[str, Requirement] | None:
    markers = dict.fromkeys(("python_full_version", "implementation_version"), str(python))
    markers |= {"python_version": f"{python.major}.{python.minor}", "extra": ""}
    try:
        requirement = Requirement(line)
        applies = not requirement.marker or requirement.marker.evaluate(markers)
    except (ValueError, KeyError, RecursionError):  # such as a path
        return None
    return (canonicalize_name(requirement.name), requirement) if applies else None


def _join(ranges: dict[str, str], key: str, requirement: Requirement) -> None:
    ranges[key] = ",".join(filter(None, (ranges.get(key), str(requirement.specifier))))
