"""The services that systemd listens for. Such a service faces the network even while it has no process."""

import os
import re
import shutil
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress

from checkers.base import Deadline
from checkers.toolkit.exposure.ports import Port, is_loopback
from checkers.toolkit.process import run
from checkers.toolkit.systemctl import Properties, show
from checkers.toolkit.trust import distrust

_ADDRESS = re.compile(r"\[?([\da-fA-F:.]+?)]?:(\d+)(?:%\S+)? \((Stream|Datagram)\)")


def services_behind_sockets(deadline: Deadline) -> dict[str, set[Port]]:
    """One that starts anew for each connection is named by its template. Raises CheckError."""
    services: dict[str, set[Port]] = defaultdict(set)
    properties = "Id", "ActiveState", "Listen", "Accept", "Triggers", "BindToDevice", "PrivateNetwork"
    for unit in show(["*.socket"], properties, deadline):
        shut_in = unit.get("BindToDevice") == "lo" or unit.get("PrivateNetwork") == "yes"
        if unit.get("ActiveState") == "active" and not shut_in and (ports := set(_ports(unit))):
            template = re.sub(r"(@.*)?\.socket$", "@.service", unit.get("Id"))
            for service in [template] if unit.get("Accept") == "yes" else unit.listed("Triggers"):
                services[service] |= ports
    return dict(services)


def _ports(unit: Properties) -> Iterator[Port]:
    for line in unit.every("Listen"):
        with suppress(ValueError):  # an address of another family
            if (match := _ADDRESS.fullmatch(line)) and not is_loopback(match[1]):
                yield Port(int(match[2]), match[3] == "Datagram")


def programs_of(services: Collection[str], deadline: Deadline) -> dict[str, str]:
    """What each would start. Raises CheckError."""
    instances = [service.replace("@.", "@any.") for service in services]  # systemctl shows no template
    units = show(instances, ("Id", "ExecStart"), deadline) if services else []
    paths = {service: shutil.which(unit.program) for service, unit in zip(services, units, strict=False)}
    return {service: path for service, path in paths.items() if path}


def files_to_load(program: str, deadline: Deadline) -> set[str]:
    """The program and the libraries that it is linked with. Raises CheckError."""
    libraries = []
    # The loader is not made for hostile files.
    if shutil.which("ldd") and not distrust(program):
        libraries = re.findall(r"(/.*) \(0x", run(["ldd", program], deadline).stdout)
    return {os.path.realpath(path) for path in (program, *libraries)}
