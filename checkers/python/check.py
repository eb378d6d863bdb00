"""One check: read the environments, ask their indexes about them, and list what was found."""

from pathlib import Path

from checkers import Checked, CheckError, Context
from checkers.python import PythonSettings
from checkers.python.access import Access
from checkers.python.asking import Asking
from checkers.python.hint import add_steps
from checkers.python.inventory import read_environment
from checkers.python.requirements import add_ranges
from checkers.toolkit.http import Http
from checkers.toolkit.projects.findings import Findings
from checkers.toolkit.projects.named import named_folders

_MARKERS = ("pyvenv.cfg", ".venv/pyvenv.cfg", "venv/pyvenv.cfg", "env/pyvenv.cfg")
_PARALLEL = 12


def check(settings: PythonSettings, context: Context, found: list[Path]) -> Checked:
    findings, deadline = Findings(add_steps), context.deadline
    result = findings.result
    named = named_folders(
        settings.environments, _MARKERS, "[python] environments", result.errors, deadline.part(0.3)
    )
    accesses = {}
    for environment in findings.read([*named, *found], read_environment, deadline.part(0.4)):
        try:
            if environment.declared.fault:
                raise CheckError(environment.declared.fault)
            add_ranges(environment)
            accesses[environment] = Access(environment)
        except CheckError as error:
            result.errors.append(str(error))
    asking = Asking(Http(deadline.part(0.9), parallel=_PARALLEL), accesses, result)
    asking.for_releases()
    if settings.advisories:
        asking.for_advisories()
    asking.about_offers()
    result.errors += asking.failures.errors()
    return findings.finish("environment", "the Python version", advisories=settings.advisories), findings.hint
