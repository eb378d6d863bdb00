"""What pacman has installed."""

from collections.abc import Iterator

from checkers.pacman.plan import Plan
from checkers.toolkit.kernel import is_kernel_source
from protocol.inventory import FOREIGN, KERNEL, Package


def inventory(plan: Plan) -> Iterator[Package]:
    for name, version in plan.installed.items():
        source = plan.source_packages.get(name, name)
        marks = [FOREIGN] * (name in plan.foreign) + [KERNEL] * is_kernel_source(source, version)
        yield Package(name, version, source, mark=",".join(marks))
