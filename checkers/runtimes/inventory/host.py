"""The runtimes that are installed on the host itself, other than the distribution's."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from checkers import CheckError, Deadline, Result
from checkers.runtimes.inventory.packages import owners
from checkers.runtimes.inventory.versions import version_in_files
from checkers.runtimes.products import PRODUCTS, VERSION, Found
from checkers.toolkit.files import homes, names_in, read_regular
from checkers.toolkit.owned_files import find

_PROGRAM = re.compile("|".join(product.programs for product in PRODUCTS))
_NAMES = "{node,php,python,Python,pg,postgres,mysql,mariadb}*"
_MANAGED = (
    "{.,}nvm/versions/node/*",
    "{.,}fnm/node-versions/*/installation",
    "{.,}{pyenv,phpenv,nodenv}/versions/*",
    "n/versions/node/*",
    "{mini,ana}{conda,forge}*{,/envs/*}",
)
_OF_THE_SYSTEM = (
    "usr{,/local}",
    f"{{opt,usr/local,opt/bitnami}}/{_NAMES}{{,/*}}",
    "usr/{lib/postgresql/*,pgsql-*,local/lib/nodejs/*,local/lsws/lsphp*}",
    "opt/{plesk/{node,php}/*,cpanel/ea-nodejs*,{remi,cpanel}/*php*/root/usr,conda,conda/envs/*}",
    *(f"{{opt,usr/local,usr/local/share}}/{pattern}" for pattern in _MANAGED),
)
_IN_A_HOME = (
    *_MANAGED,
    f"{{.local,n,{_NAMES}}}",
    "{.asdf,.local/share/mise}/installs/*/*",
    "{.config/nvm/versions/node,.volta/tools/image/node,.phpbrew/php,.conda/envs}/*",
    ".local/share/{uv/python/*,nvm/*,fnm/node-versions/*/installation}",
)


def on_the_host(root: Path, deadline: Deadline, result: Result) -> list[Found]:
    programs = sorted({*_installed(root, deadline, result), *_running(root / "proc")})
    try:
        packages = owners(programs, root, deadline)
    except CheckError as error:
        result.errors.append(str(error))
        return []
    found: dict[Found, None] = {}
    for program in programs:
        products = [product for product in PRODUCTS if re.fullmatch(product.programs, program.name)]
        if package := packages.get(program):
            # Another application's own copy is updated with that application.
            product = next(
                (each for each in products if re.fullmatch(each.packages, package.name.lower())), None
            )
            if (
                product
                and not package.is_the_distributions
                and (version := re.match(VERSION, package.version))
            ):
                found[Found(product, version[1], f"package {package.source}")] = None
            continue
        place = program.parent.parent
        try:
            if known := version_in_files(program, products, deadline):
                found[Found(*known, str(place))] = None
            else:
                result.not_checked.append(f"{program} (its files name no version)")
        except OSError as error:
            result.not_checked.append(f"{program} ({error.strerror})")
    return list(found)


def _installed(root: Path, deadline: Deadline, result: Result) -> Iterator[Path]:
    if os.geteuid():
        result.not_checked.append("other users' homes and processes (only root sees them)")
    places = [(root, _OF_THE_SYSTEM), *((home, _IN_A_HOME) for home in homes() if home.is_relative_to(root))]
    for base, patterns in places:
        if not os.access(base, os.X_OK):  # as for root on NFS
            result.not_checked.append(f"{base} (closed to the agent)")
            continue
        try:
            prefixes = [prefix for pattern in patterns for prefix in find(base, pattern, [], deadline)]
        except CheckError:
            result.errors.append(f"No time was left to search {base}. Raise this checker's timeout.")
            return
        for folder in (prefix / name for prefix in prefixes for name in ("bin", "sbin")):
            yield from _programs(folder / name for name in names_in(folder) if _PROGRAM.fullmatch(name))


def _running(proc: Path) -> Iterator[Path]:
    """Those that are installed anywhere else. A container's file is not the host's file of that name."""
    for pid in filter(str.isdigit, names_in(proc)):
        with suppress(OSError):
            program = Path(os.readlink(link := proc / pid / "exe"))
            if _PROGRAM.fullmatch(program.name) and os.path.samefile(link, program):
                yield from _programs([program])


def _programs(paths: Iterable[Path]) -> Iterator[Path]:
    """The real files. Not a version manager's shim, nor the copy in a venv or beside an editor's files."""
    for real in map(Path, map(os.path.realpath, paths)):
        if _PROGRAM.fullmatch(real.name) and real.parent.name in ("bin", "sbin"):
            with suppress(OSError):
                if read_regular(real, 4) == b"\x7fELF" and not os.path.exists(real.parents[1] / "pyvenv.cfg"):
                    yield real
